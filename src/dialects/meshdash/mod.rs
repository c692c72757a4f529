//! All that Doorward knows of MeshDash.

mod account;
mod api;
mod backend;
mod data_folder;
pub(super) mod import;
mod roles;
mod settings;
pub(super) mod setup;
mod wizard;

pub(super) use api::MeshDash;
