//! The pages where people manage their own account.

mod activity;
mod keys;
mod profile;
mod security;
mod sessions;

use super::paths::{KEYS, PROFILE, SECURITY, SESSIONS};
use crate::gate::Routes;

pub(super) fn routes() -> Routes {
    Routes::default()
        .get(PROFILE, profile::show)
        .post(PROFILE, profile::save)
        .get(SESSIONS, sessions::show)
        .post(SESSIONS, sessions::submit)
        .get("/_doorward/account/activity", activity::show)
        .get(SECURITY, security::show)
        .post(SECURITY, security::submit)
        .get(KEYS, keys::show)
        .post(KEYS, keys::submit)
}
