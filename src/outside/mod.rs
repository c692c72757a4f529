//! Clients of other services.

pub(crate) mod mail;
pub(crate) mod tls;
