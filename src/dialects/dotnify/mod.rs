//! All that Doorward knows of Dotnify.

mod api;
mod backend;
pub(super) mod import;

pub(super) use api::Dotnify;
