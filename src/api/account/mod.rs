//! The routes by which callers manage their own account.

pub(super) mod keys;
pub(super) mod passkeys;
pub(super) mod profile;
pub(super) mod totp;
