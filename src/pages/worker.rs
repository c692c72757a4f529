//! Keeps the way to sign-in open past an app's service worker.
//!
//! Such a worker may answer every page load from its cache, `/_doorward/login` too. So our pages
//! register an empty worker for `/_doorward/`, whose longer scope wins. With `public_url`, an app's
//! host shows no page of ours, so the hand-over shows one there for a moment.

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;

use crate::gate::Call;
use crate::model::DAY;
use crate::web::cookies::Cookie;

const SCRIPT: &str = include_str!("../../assets/worker.js");

/// Says that this browser runs our pages' script, and has service workers.
const COOKIE: &str = "doorward_worker";

pub(super) async fn script(call: Call) -> Response {
    let headers = [(CONTENT_TYPE, "text/javascript; charset=utf-8")];
    let mut response = (headers, SCRIPT).into_response();
    if call.visit.is_at_sign_in_host() {
        let cookie = Cookie::new(COOKIE, "1", DAY * 365);
        cookie.set(&call.visit.origin, response.headers_mut());
    }
    response
}

/// Known at the sign-in host only.
pub(super) fn is_supported(call: &Call) -> bool {
    call.cookie(COOKIE).is_some()
}

/// Whether a page in answer to this request could register the worker. Browsers send this header
/// where they allow workers: over HTTPS and at localhost. Our pages do not load in frames.
pub(super) fn could_register(call: &Call) -> bool {
    call.header("sec-fetch-dest") == Some("document")
}
