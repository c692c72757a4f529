//! The routes for administrators.

pub(super) mod apps;
pub(super) mod audit;
pub(super) mod clients;
pub(super) mod guest_links;
pub(super) mod organizations;
pub(super) mod providers;
pub(super) mod users;
