//! Lets the scripts of listed origins call us, and ask an app whether they may call it.

use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD,
    ORIGIN, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::browser;
use super::headers::drop_where;
use crate::model::Origin;

const FIXED: [(HeaderName, &str); 4] = [
    (ACCESS_CONTROL_ALLOW_CREDENTIALS, "true"),
    (
        ACCESS_CONTROL_ALLOW_METHODS,
        "GET, POST, PUT, PATCH, DELETE",
    ),
    (
        ACCESS_CONTROL_ALLOW_HEADERS,
        "Authorization, Content-Type, X-API-Key, X-CSRF-Token, X-Request-ID",
    ),
    (VARY, "Origin"),
];

/// The headers that let a listed origin's scripts read an answer of Doorward's. Empty for any other.
pub(crate) fn headers(allowed: &[Origin], headers: &HeaderMap) -> HeaderMap {
    let mut reply = HeaderMap::new();
    if let Some(origin) = headers.get(ORIGIN)
        && browser::is_from_one_of(allowed, headers)
    {
        for (name, value) in FIXED {
            reply.insert(name, HeaderValue::from_static(value));
        }
        reply.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    }
    reply
}

/// Whether a browser asks, for a listed origin, if it may send a request. It sends no cookie then.
pub(crate) fn is_preflight(allowed: &[Origin], method: &Method, headers: &HeaderMap) -> bool {
    method == Method::OPTIONS
        && headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
        && headers.contains_key(ORIGIN)
        && browser::is_from_one_of(allowed, headers)
}

/// Anyone can forge a preflight, so the app gets nothing of it but the question.
pub(crate) fn strip_preflight(headers: &mut HeaderMap) {
    drop_where(headers, |name| {
        !matches!(name, "host" | "origin") && !name.starts_with("access-control-request-")
    });
}

/// The CORS headers of the app's answer to a preflight. Its status and body could tell a stranger
/// what the app holds.
pub(crate) fn preflight_answer(from_app: &Response) -> Response {
    let mut headers = HeaderMap::new();
    if from_app.status().is_success() {
        headers = from_app.headers().clone();
        drop_where(&mut headers, |name| {
            name != "vary" && !name.starts_with("access-control-")
        });
    }
    (StatusCode::NO_CONTENT, headers).into_response()
}

/// Allows whatever a listed origin asks for, where there is no upstream to ask.
pub(crate) fn allow_preflight(allowed: &[Origin], request: &HeaderMap) -> Response {
    let mut reply = headers(allowed, request);
    for (asked, granted) in [
        (ACCESS_CONTROL_REQUEST_METHOD, ACCESS_CONTROL_ALLOW_METHODS),
        (ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_ALLOW_HEADERS),
    ] {
        if let Some(value) = request.get(asked) {
            reply.insert(granted, value.clone());
        }
    }
    (StatusCode::NO_CONTENT, reply).into_response()
}
