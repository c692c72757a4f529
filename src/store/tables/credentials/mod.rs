//! What proves an account, and the failed tries at it.

pub(in crate::store) mod failures;
pub(in crate::store) mod keys;
pub(in crate::store) mod passkeys;
mod revoke_all;
pub(in crate::store) mod sessions;
pub(in crate::store) mod tickets;
