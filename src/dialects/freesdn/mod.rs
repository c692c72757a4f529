//! All that Doorward knows of FreeSDN.

mod api;
pub(super) mod import;

pub(super) use api::FreeSdn;
