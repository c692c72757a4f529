//! Clients of other services.

pub(crate) mod tls;
