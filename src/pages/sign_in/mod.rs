//! The pages that sign a browser in and out.

pub(super) mod handover;
pub(super) mod login;
pub(super) mod reset;
pub(super) mod setup;
pub(super) mod sso;
