//! The stored apps, and what an app may do by itself. None of that reaches another app, or an
//! account that can open one.

pub(super) mod accounts;
pub(super) mod icons;
pub(super) mod shared_password;
pub(super) mod signing_key;
pub(super) mod stored;
pub(super) mod switch;
