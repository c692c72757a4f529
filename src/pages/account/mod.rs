//! The pages where people manage their own account.

pub(super) mod keys;
pub(super) mod profile;
pub(super) mod security;
