//! All that Doorward knows of MeshDash.

mod api;
pub(super) mod import;
pub(super) mod setup;

pub(super) use api::MeshDash;
