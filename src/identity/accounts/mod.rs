//! Accounts: making, changing and recovering them.

pub(super) mod administration;
pub(super) mod import;
pub(super) mod recovery;
pub(super) mod setup;
pub(super) mod writer;
