//! Tells gRPC from other HTTP, and words a refusal so that its clients can read it.

use axum::body::Body;
use axum::response::Response;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::headers::put;
use super::reply;

pub(crate) const STATUS: HeaderName = HeaderName::from_static("grpc-status");
const MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
const MEDIA_TYPE: &str = "application/grpc";
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// gRPC-Web does not count, since it is plain HTTP.
pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    let Some(content_type) = headers.get(CONTENT_TYPE) else {
        return false;
    };
    let rest = content_type.as_bytes().strip_prefix(MEDIA_TYPE.as_bytes());
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

/// Moves a refusal's message into gRPC's headers. The HTTP status stays, so that nothing on the way
/// can take the refusal for an allow.
pub(crate) fn refusal(mut response: Response) -> Response {
    let status = response.status();
    if status.is_success() {
        return response;
    }
    let message = reply::take_message(&mut response).unwrap_or_else(|| status.to_string());
    let message = utf8_percent_encode(&message, ESCAPED).to_string();
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
    headers.insert(STATUS, code(status).into());
    put(headers, MESSAGE, &message);
    response.map(|_| Body::empty())
}

fn code(status: StatusCode) -> u16 {
    const UNKNOWN: u16 = 2;
    const PERMISSION_DENIED: u16 = 7;
    const UNIMPLEMENTED: u16 = 12;
    const UNAVAILABLE: u16 = 14;
    const UNAUTHENTICATED: u16 = 16;
    match status.as_u16() {
        401 => UNAUTHENTICATED,
        403 => PERMISSION_DENIED,
        404 | 421 => UNIMPLEMENTED,
        429 | 502..=504 => UNAVAILABLE,
        _ => UNKNOWN,
    }
}
