//! All that Doorward knows of Codex-LB.

mod api;
pub(super) mod import;
mod refusal;
mod settings;

pub(super) use api::CodexLb;
