//! Server-rendered pages. They work without scripts, and load nothing from elsewhere.

mod frame;
mod handover;
mod home;
mod notice;
mod reset;
mod setup;
mod sign_in;
mod sso;

pub(crate) use handover::moved;
pub(crate) use notice::{notice, refusal};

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
        .get(LOGIN, sign_in::show)
        .post(LOGIN, sign_in::submit)
        .get(LOGOUT, sign_in::confirm_sign_out)
        .post(LOGOUT, sign_in::sign_out)
        .get(SETUP, setup::show)
        .post(SETUP, setup::submit)
        .post("/_doorward/sso", sso::begin)
        .get(SSO_CALLBACK, sso::callback)
        .get(HANDOFF, sso::hand_off)
        .get(ENTER, handover::enter)
        .get(HANDOVER, handover::hand_over)
        .get("/_doorward/reset", reset::show)
        .post("/_doorward/reset", reset::submit)
        .get("/_doorward/assets/{name}", frame::asset)
}
