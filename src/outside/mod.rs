//! Clients of other services: sign-in providers, the mail server and the protected apps.

pub(crate) mod acme;
pub(crate) mod client_document;
pub(crate) mod dial;
pub(crate) mod ldap;
pub(crate) mod logout;
pub(crate) mod mail;
pub(crate) mod own_server;
pub(crate) mod providers;
pub(crate) mod server_time;
pub(crate) mod small_writes;
mod smtp;
pub(crate) mod tls;
mod tunnel;
pub(crate) mod upstream;
mod web;
