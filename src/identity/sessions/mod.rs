//! Sessions, and the cookies, tokens and keys that stand for a caller.

pub(super) mod api_keys;
pub(super) mod approvals;
pub(super) mod credentials;
pub(super) mod guests;
pub(super) mod handover;
pub(super) mod jwt;
pub(super) mod last_uses;
pub(super) mod limits;
pub(super) mod own;
pub(super) mod provider_session;
pub(super) mod public_url;
pub(super) mod tokens;
