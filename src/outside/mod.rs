//! Clients of other services: sign-in providers, the mail server and the protected apps.

pub(crate) mod dial;
mod id_token;
pub(crate) mod ldap;
pub(crate) mod mail;
pub(crate) mod oidc;
mod smtp;
pub(crate) mod tls;
pub(crate) mod upstream;
mod web;
