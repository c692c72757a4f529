//! The pages that sign a browser in and out, and those for people who cannot sign in yet.

mod guest;
mod handoff;
mod handover;
mod login;
mod logout;
mod redirect_loop;
mod register;
mod reset;
mod setup;
pub(super) mod sso;

pub(crate) use self::handover::moved;
pub(crate) use self::logout::sign_out_and_redirect;
use super::paths::{ENTER, HANDOFF, HANDOVER, LOGIN, LOGOUT, SETUP, SSO_CALLBACK};
use crate::gate::{GUEST_ROUTE, Routes};

pub(super) fn routes() -> Routes {
    Routes::default()
        .get(LOGIN, login::show)
        .post(LOGIN, login::submit)
        .post("/_doorward/challenge", login::challenge)
        .get(LOGOUT, logout::show)
        .post(LOGOUT, logout::submit)
        .get(SETUP, setup::show)
        .post(SETUP, setup::submit)
        .post("/_doorward/sso", sso::begin)
        .get(SSO_CALLBACK, sso::callback)
        .post("/_doorward/sso/logout/{slug}", sso::log_out)
        .get(GUEST_ROUTE, guest::open)
        .get(HANDOFF, handoff::show)
        .get(ENTER, handover::enter)
        .get(HANDOVER, handover::issue_code)
        .post(HANDOVER, handover::approve)
        .get("/_doorward/forgot", reset::show_forgot)
        .post("/_doorward/forgot", reset::submit_forgot)
        .get("/_doorward/reset", reset::show)
        .post("/_doorward/reset", reset::submit)
        .get("/_doorward/register", register::show)
        .post("/_doorward/register", register::submit)
}
