//! Accounts, sign-ins and sessions.

pub(super) mod accents;
pub(super) mod families;
pub(super) mod handover;
pub(super) mod parallel_refreshes;
pub(super) mod providers;
pub(super) mod rank;
pub(super) mod repeated_import;
pub(super) mod search;
pub(super) mod session_limits;
pub(super) mod sessions;
pub(super) mod setup;
pub(super) mod sign_in;
pub(super) mod throttles;
