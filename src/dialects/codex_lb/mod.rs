//! All that Doorward knows of Codex-LB.

mod api;
pub(super) mod import;

pub(super) use api::CodexLb;
