//! Carries out the gate's allow: as the app's proxy, or as the answer to another proxy.

pub(crate) mod forward;
pub(crate) mod forward_auth;
pub(crate) mod headers;
pub(crate) mod identity_headers;
pub(crate) mod relay;
pub(crate) mod socket;
pub(crate) mod watch;
