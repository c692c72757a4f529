//! All that Doorward knows of DUMB.

mod api;
pub(super) mod import;

pub(super) use api::Dumb;
