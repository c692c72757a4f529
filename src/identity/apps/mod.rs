//! What an app may do by itself. None of it reaches another app, or an account that can open one.

pub(super) mod accounts;
pub(super) mod shared_password;
pub(super) mod signing_key;
pub(super) mod switch;
