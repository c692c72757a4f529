//! Codex-LB's sealed session cookie.
//!
//! Between the password and its code, the cookie holds the pending sign-in instead of a session.

use std::time::Duration;

use axum::response::Response;
use http::HeaderMap;

use crate::gate::Call;
use crate::model::Secret;
use crate::web::cookies::{self, Cookie};

/// Both names are read. Only the first is set.
pub(super) const NAMES: [&str; 2] = ["dashboard_session", "codex_lb_dashboard_session"];

pub(super) fn value(headers: &HeaderMap) -> Option<&str> {
    NAMES
        .iter()
        .find_map(|name| cookies::values(headers, name).next())
}

pub(super) fn unseal(call: &Call) -> Option<Secret> {
    let sealed = value(&call.headers)?;
    let credentials = &call.identity().credentials;
    credentials.unseal(call.visit.app.name(), sealed)
}

pub(super) fn set(
    call: &Call,
    mut response: Response,
    secret: &Secret,
    life: Duration,
) -> Response {
    let credentials = &call.identity().credentials;
    let sealed = credentials.seal(call.visit.app.name(), secret);
    Cookie::new(NAMES[0], &sealed, life).set(&call.visit.origin, response.headers_mut());
    response
}

pub(super) fn remove(call: &Call, mut response: Response) -> Response {
    Cookie::removal(NAMES[0]).set(&call.visit.origin, response.headers_mut());
    response
}
