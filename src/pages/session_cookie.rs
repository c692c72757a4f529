//! The cookie that holds a browser's session: reading, setting and removing it.

use std::sync::Arc;

use axum::response::Response;
use http::StatusCode;

use super::next;
use crate::gate::Call;
use crate::identity::{Error, Grant, SignedIn};
use crate::web::cookies::Cookie;
use crate::web::reply;

/// The browser's live session. Only an outage is an error, so that it is not taken for a sign-out.
pub(super) async fn read(call: &Call) -> Result<Option<Arc<Grant>>, Error> {
    match call.gate.browser_session(&call.visit, &call.headers).await {
        Ok(grant) => Ok(Some(grant)),
        Err(error) if error.is_outage() => Err(error),
        Err(_) => Ok(None),
    }
}

/// Gives the browser its session and sends it where it was going.
pub(super) fn set_and_redirect(call: &Call, signed_in: &SignedIn, next: &str) -> Response {
    let location = next::after_sign_in(call, next);
    let mut response = reply::redirect(StatusCode::SEE_OTHER, &location);
    let cookie = Cookie::new(
        &call.visit.app.cookie,
        signed_in.secret.expose(),
        signed_in.time_left(),
    );
    cookie.set(&call.visit.origin, response.headers_mut());
    call.mark_device(signed_in, response.headers_mut());
    response
}

pub(super) fn remove(call: &Call, response: &mut Response) {
    Cookie::removal(&call.visit.app.cookie).set(&call.visit.origin, response.headers_mut());
}
