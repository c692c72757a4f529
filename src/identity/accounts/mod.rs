//! Accounts: making, changing and recovering them.

pub(super) mod administration;
pub(super) mod import;
pub(super) mod own;
pub(super) mod passwords;
pub(super) mod recovery;
pub(super) mod registration;
pub(super) mod reset_links;
pub(super) mod setup;
pub(super) mod suspension;
pub(super) mod usernames;
pub(super) mod writer;
