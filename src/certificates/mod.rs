//! The certificates that the listeners serve: from files, by ACME, or from the local authority.

pub(crate) mod acme;
mod dns;
mod files;
pub(crate) mod local;
mod manager;
mod names;
mod refusals;
mod renewal;
mod schedule;
mod status;
pub(crate) mod vault;
mod warnings;

pub(crate) use self::files::Files;
pub(crate) use self::manager::{Certificates, status_of};
#[cfg(test)]
pub(crate) use self::renewal::Authority;
pub(crate) use self::schedule::Retry;
pub(crate) use self::status::{NameStatus, Source, add_root_end};
pub(crate) use self::warnings::warnings_of;
