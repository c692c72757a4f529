//! Clients of other services.

pub(crate) mod dial;
pub(crate) mod ldap;
pub(crate) mod mail;
pub(crate) mod oidc;
pub(crate) mod tls;
pub(crate) mod upstream;
mod web;
