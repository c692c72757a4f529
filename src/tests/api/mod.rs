//! The native API.

pub(super) mod access;
pub(super) mod accounts;
pub(super) mod factors;
pub(super) mod keys;
pub(super) mod providers;
pub(super) mod tokens;
