//! Refuses requests that another origin's page makes a browser send with its cookies.

use http::header::ORIGIN;
use http::{HeaderMap, HeaderValue};

use super::carriers::Carrier;
use crate::gate::Visit;
use crate::identity::{Error, Result};
use crate::model::Secret;
use crate::web::browser::{self, is_websocket};
use crate::web::cookies;

/// Refuses a request that another origin's page may have made the browser send.
pub(in crate::gate) fn refuse_forgery(
    visit: &Visit,
    headers: &HeaderMap,
    carrier: Carrier,
) -> Result<()> {
    if !visit.only_reads() && visit.api_cookie(headers).is_some() && !repeats_csrf_cookie(headers) {
        return Err(Error::Forbidden(
            "The X-CSRF-Token header must repeat the freesdn_csrf cookie.",
        ));
    }
    if carrier == Carrier::Cookie && is_cross_origin_write(visit, headers) {
        return Err(Error::Forbidden(
            "This request comes from another origin. If the app should take it, \
             list that one in allowed_origins.",
        ));
    }
    Ok(())
}

/// Whether another origin is using the browser's cookie to write to the app or to open a socket.
fn is_cross_origin_write(visit: &Visit, headers: &HeaderMap) -> bool {
    let is_socket = is_websocket(headers);
    if visit.only_reads() && !is_socket {
        return false;
    }
    let is_null = headers.get(ORIGIN).is_some_and(|origin| origin == "null");
    let is_allowed = is_null && visit.app.config.danger_allow_null_origin
        || visit.is_from_allowed_origin(headers);
    browser::is_cross_origin(&visit.origin, headers) && !is_allowed
}

/// The native API's check on a write that carries its cookie.
fn repeats_csrf_cookie(headers: &HeaderMap) -> bool {
    let Some(Ok(sent)) = headers.get("x-csrf-token").map(HeaderValue::to_str) else {
        return false;
    };
    !sent.is_empty()
        && cookies::values(headers, cookies::CSRF).any(|cookie| Secret::from(cookie) == sent.into())
}
