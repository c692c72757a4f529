//! Stops the redirect loop that a misconfigured proxy causes, where the app keeps sending a
//! signed-in browser back to sign in.

use std::time::Duration;

use axum::response::Response;
use http::StatusCode;

use crate::gate::Call;
use crate::model::Digest;
use crate::pages::notice::Notice;
use crate::web::cookies::Cookie;
use crate::web::page::render;
use crate::web::reply;

/// Holds the start of the digest of `next`, followed by the number of redirects to it.
const COOKIE: &str = "doorward_rounds";
const COOKIE_LIFETIME: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: u8 = 2;

pub(super) fn redirect_unless_looping(call: &Call, location: &str) -> Response {
    let digest = Digest::of(call.query("next").unwrap_or_default()).to_hex();
    let prefix = &digest[..8];
    let redirects = call
        .cookie(COOKIE)
        .and_then(|value| value.strip_prefix(prefix))
        .and_then(|count| count.parse::<u8>().ok())
        .unwrap_or(0);
    if redirects >= MAX_REDIRECTS {
        return loop_page(call);
    }

    let mut response = reply::redirect(StatusCode::FOUND, location);
    let value = format!("{prefix}{}", redirects + 1);
    Cookie::new(COOKIE, &value, COOKIE_LIFETIME).set(&call.visit.origin, response.headers_mut());
    response
}

fn loop_page(call: &Call) -> Response {
    let text = "You are signed in, but the app keeps sending you back here. \
                Its proxy must pass the Cookie header, the real host and the real scheme \
                on to Doorward. `doorward snippet` prints a config that does.";
    let notice = Notice::new("Sign-in is going in circles", text);
    let mut response = render(StatusCode::LOOP_DETECTED, &notice);
    Cookie::removal(COOKIE).set(&call.visit.origin, response.headers_mut());
    response
}
