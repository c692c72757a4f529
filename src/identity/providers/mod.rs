//! Outside services that authenticate people: OIDC providers and LDAP directories.

mod address;
pub(super) mod administration;
mod admission;
pub(super) mod directory;
pub(super) mod fields;
pub(super) mod inspection;
mod limit;
pub(super) mod links;
pub(super) mod lookup;
mod mapping;
pub(super) mod oidc;
pub(super) mod sign_in;
