//! The settings of protected apps.

pub(super) mod app;
pub(super) mod app_list;
mod conflicts;
pub(super) mod headers;
pub(super) mod product;
pub(super) mod rule;
pub(super) mod upstream;
