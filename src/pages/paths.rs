//! The paths of the pages that other pages link or redirect to.

pub(crate) const LOGIN: &str = "/_doorward/login";
/// The sign-in page, without going on to the default provider.
pub(super) const PASSWORD_LOGIN: &str = "/_doorward/login?passwords";
pub(super) const LOGOUT: &str = "/_doorward/logout";
pub(super) const SETUP: &str = "/_doorward/setup";
pub(super) const SSO_CALLBACK: &str = "/_doorward/sso/callback";

/// At an app's host: starts and finishes a handover.
pub(super) const ENTER: &str = "/_doorward/enter";
/// At the sign-in host: issues the code of a handover.
pub(super) const HANDOVER: &str = "/_doorward/handover";
/// Gives an app's frontend its tokens.
pub(super) const HANDOFF: &str = "/_doorward/handoff";
/// At an address that is proposed as `public_url`: shows that the browser can reach it.
pub(crate) const NEW_ADDRESS: &str = "/_doorward/new-address";
/// A service worker's scope is the folder of its script.
pub(super) const WORKER: &str = "/_doorward/worker.js";
/// Offers the root of `local_ca`.
pub(crate) const ROOT_PAGE: &str = "/_doorward/ca";
pub(crate) const ROOT_PEM: &str = "/_doorward/ca.pem";

pub(super) const PROFILE: &str = "/_doorward/account";
pub(super) const SECURITY: &str = "/_doorward/account/security";
pub(super) const SESSIONS: &str = "/_doorward/account/sessions";
pub(super) const KEYS: &str = "/_doorward/account/keys";
pub(super) const APPS: &str = "/_doorward/admin/apps";
