//! Apps that keep users of their own. Each account gets a row in the app's store, and its requests
//! get the short-lived credential that the app expects for that row.

mod backend;
mod credentials;
mod namesakes;
mod organizations;
mod proxy_secret;
mod registry;
mod rows;
mod sync;
mod user_store;

pub(crate) use backend::Backend;
pub(crate) use organizations::OrganizationIds;
pub(super) use organizations::pair_organizations;
pub(super) use proxy_secret::PROXY_SECRET;
pub(crate) use registry::Backends;
pub(super) use registry::note_imported_store;
pub(crate) use user_store::*;
