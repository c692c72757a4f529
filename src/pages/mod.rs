//! Server-rendered pages. They load nothing from elsewhere, and need a script only for passkeys.

mod account;
mod admin;
mod assets;
mod confirm;
mod form;
mod home;
mod notice;
mod shell;
mod sign_in;

pub(crate) use notice::{notice, refusal};
pub(crate) use sign_in::handover::moved;

use self::account::{keys, profile, security};
use self::sign_in::{handover, login, reset, setup, sso};
use crate::gate::Routes;

const LOGIN: &str = "/_doorward/login";
const LOGOUT: &str = "/_doorward/logout";
const SETUP: &str = "/_doorward/setup";
const SECURITY: &str = "/_doorward/account/security";
const ENTER: &str = "/_doorward/enter";
const HANDOVER: &str = "/_doorward/handover";
const HANDOFF: &str = "/_doorward/handoff";
const SSO_CALLBACK: &str = "/_doorward/sso/callback";

pub(crate) fn routes() -> Routes {
    Routes::default()
        .get("/_doorward", home::show)
        .get(LOGIN, login::show)
        .post(LOGIN, login::submit)
        .post("/_doorward/challenge", login::challenge)
        .get(LOGOUT, login::confirm_sign_out)
        .post(LOGOUT, login::sign_out)
        .get(SETUP, setup::show)
        .post(SETUP, setup::submit)
        .post("/_doorward/sso", sso::begin)
        .get(SSO_CALLBACK, sso::callback)
        .get(HANDOFF, sso::hand_off)
        .get(ENTER, handover::enter)
        .get(HANDOVER, handover::hand_over)
        .get("/_doorward/forgot", reset::show_forgot)
        .post("/_doorward/forgot", reset::forgot)
        .get("/_doorward/reset", reset::show)
        .post("/_doorward/reset", reset::submit)
        .get("/_doorward/register", reset::show_register)
        .post("/_doorward/register", reset::register)
        .get("/_doorward/assets/{name}", assets::asset)
        .get("/_doorward/account", profile::profile)
        .post("/_doorward/account", profile::save_profile)
        .get("/_doorward/account/sessions", profile::sessions)
        .post("/_doorward/account/sessions", profile::end_sessions)
        .get("/_doorward/account/activity", profile::activity)
        .get(SECURITY, security::show)
        .post(SECURITY, security::act)
        .get("/_doorward/account/keys", keys::show)
        .post("/_doorward/account/keys", keys::act)
        .with("/_doorward", &admin::routes())
}
