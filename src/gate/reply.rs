//! The plain replies that every door builds on.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};
use serde_json::json;

use crate::identity::Error;

/// The status of a refusal wherever a dialect does not ask for another.
pub(crate) fn status(error: &Error) -> StatusCode {
    match error {
        Error::Store(_) | Error::Busy => StatusCode::SERVICE_UNAVAILABLE,
        Error::WrongCredentials | Error::NoCredential | Error::BadCredential => StatusCode::UNAUTHORIZED,
        Error::Disabled | Error::Forbidden(_) | Error::SetupClosed | Error::SetupTokenNeeded => StatusCode::FORBIDDEN,
        Error::Locked(_) => StatusCode::LOCKED,
        Error::Throttled(_) => StatusCode::TOO_MANY_REQUESTS,
        Error::Invalid { .. } => StatusCode::UNPROCESSABLE_ENTITY,
        Error::Taken(_) => StatusCode::CONFLICT,
        Error::NotFound(_) => StatusCode::NOT_FOUND,
    }
}

/// What every refusal gets, whatever its shape: `Retry-After` where waiting helps, and the cause in the log.
pub(crate) fn refusing(error: &Error, mut response: Response) -> Response {
    if let Error::Store(cause) = error {
        tracing::warn!("cannot decide a request: {cause}");
    }
    response.headers_mut().extend(error.retry_after().map(|seconds| (RETRY_AFTER, seconds.into())));
    response
}

pub(crate) fn json_error(status: StatusCode, message: &str) -> Response {
    let mut response =
        (status, Json(json!({ "error": { "code": status.as_u16(), "message": message } }))).into_response();
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

pub(crate) fn redirect(status: StatusCode, location: &str) -> Response {
    (status, [(LOCATION, location)]).into_response()
}

/// Marks a reply as Doorward's own, which no cache may keep unless it says otherwise.
pub(crate) fn own(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
