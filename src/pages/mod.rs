//! Server-rendered pages. They work without scripts, and load nothing from elsewhere.

mod frame;
mod home;
mod notice;
mod setup;
mod sign_in;

use axum::Router;
use axum::routing::get;
pub(crate) use home::home;
pub(crate) use notice::{notice, refusal};

const LOGIN: &str = "/_doorward/login";
const LOGOUT: &str = "/_doorward/logout";
const SETUP: &str = "/_doorward/setup";

pub(crate) fn routes() -> Router {
    Router::new()
        .route("/_doorward", get(home))
        .route("/_doorward/", get(home))
        .route(LOGIN, get(sign_in::show).post(sign_in::submit))
        .route(LOGOUT, get(sign_in::confirm_sign_out).post(sign_in::sign_out))
        .route(SETUP, get(setup::show).post(setup::submit))
        .route("/_doorward/assets/{name}", get(frame::asset))
}
