//! What every door needs of HTTP: routes, replies, cookies and the habits of browsers.

pub(crate) mod browser;
pub(crate) mod cookies;
pub(crate) mod forwarding;
pub(crate) mod page;
pub(crate) mod reply;
pub(crate) mod routes;
