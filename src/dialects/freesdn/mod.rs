//! All that Doorward knows of FreeSDN.

mod api;
mod backend;
mod database;
pub(super) mod import;
mod rules;
mod translation;
mod wizard;

pub(super) use api::FreeSdn;
