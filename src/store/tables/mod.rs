//! The queries, a file for each table. Each is written once for both engines.

mod access;
pub(super) mod accounts;
mod app_icons;
pub(super) mod apps;
pub(super) mod audit;
pub(super) mod backend_links;
mod batches;
pub(super) mod certificates;
mod clients;
pub(super) mod failures;
pub(super) mod keys;
pub(super) mod logout_notices;
pub(super) mod organizations;
pub(super) mod passkeys;
pub(super) mod providers;
mod self_registered;
pub(super) mod sessions;
pub(super) mod settings;
pub(super) mod staging;
pub(super) mod tickets;
