//! The queries, a file for each table. Each is written once for both engines.

mod access;
pub(super) mod account_search;
pub(super) mod accounts;
mod app_icons;
pub(super) mod apps;
pub(super) mod audit;
pub(super) mod backend_links;
mod batches;
pub(super) mod certificates;
pub(super) mod credentials;
pub(super) mod oauth;
pub(super) mod organizations;
pub(super) mod providers;
mod pruning;
pub(super) mod settings;
pub(super) mod staging;
