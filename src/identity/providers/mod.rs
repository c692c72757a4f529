//! Outside services that vouch for people: OIDC providers and LDAP directories.

pub(super) mod administration;
pub(super) mod directory;
pub(super) mod fields;
mod limit;
pub(super) mod links;
pub(super) mod lookup;
pub(super) mod oidc;
pub(super) mod sign_in;
