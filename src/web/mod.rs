//! What every door needs of HTTP: routes, replies, cookies and the habits of browsers.

pub(crate) mod authorization;
pub(crate) mod browser;
pub(crate) mod cookies;
pub(crate) mod cors;
pub(crate) mod forwarding;
pub(crate) mod grpc;
pub(crate) mod headers;
pub(crate) mod oauth_paths;
pub(crate) mod page;
pub(crate) mod peer;
pub(crate) mod reply;
pub(crate) mod request;
pub(crate) mod return_address;
pub(crate) mod routes;
pub(crate) mod target;
