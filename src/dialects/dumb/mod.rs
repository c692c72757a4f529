//! All that Doorward knows of DUMB.

mod api;
mod backend;
pub(super) mod import;
mod layout;
mod users_file;

pub(super) use api::Dumb;
