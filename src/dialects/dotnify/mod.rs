//! All that Doorward knows of Dotnify.

mod api;
pub(super) mod import;

pub(super) use api::Dotnify;
