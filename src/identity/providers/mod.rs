//! Outside services that vouch for people: OIDC providers and LDAP directories.

pub(super) mod administration;
pub(super) mod directory;
pub(super) mod limit;
pub(super) mod links;
pub(super) mod oidc;
