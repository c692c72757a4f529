//! The plain replies that every door builds on.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::{
    CACHE_CONTROL, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde_json::json;

use super::headers::put;
use super::page;
use crate::config::Config;
use crate::identity::Error;
use crate::outside::dial::Cause;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// The status of a refusal wherever a dialect does not ask for another.
pub(crate) fn status(error: &Error) -> StatusCode {
    match error {
        Error::Store(_)
        | Error::Busy
        | Error::Unsealable
        | Error::Backend(_)
        | Error::Misconfigured(_) => StatusCode::SERVICE_UNAVAILABLE,
        Error::AppDown => StatusCode::BAD_GATEWAY,
        Error::WrongCredentials
        | Error::NoCredential
        | Error::BadCredential
        | Error::Expired
        | Error::WrongDoor
        | Error::CodeOwed
        | Error::StepExpired => StatusCode::UNAUTHORIZED,
        Error::Disabled
        | Error::Forbidden(_)
        | Error::SecondFactorNeeded
        | Error::SetupClosed
        | Error::SetupTokenNeeded => StatusCode::FORBIDDEN,
        Error::WrongPassword | Error::WrongCode | Error::BadLink | Error::Impossible(_) => {
            StatusCode::BAD_REQUEST
        }
        Error::NotAdmitted(_) => StatusCode::UNAUTHORIZED,
        Error::RedirectNotAllowed(_) => StatusCode::BAD_REQUEST,
        Error::Provider(failure) => match failure.cause {
            Cause::Incomplete | Cause::Address | Cause::WrongIssuer | Cause::UnlistedScope => {
                StatusCode::BAD_REQUEST
            }
            Cause::BadBind | Cause::Rejected | Cause::BadToken => StatusCode::UNAUTHORIZED,
            Cause::Dns | Cause::Unreachable | Cause::Tls | Cause::Slow | Cause::Nonsense => {
                StatusCode::BAD_GATEWAY
            }
        },
        Error::Locked(_) => StatusCode::LOCKED,
        Error::Throttled(_) => StatusCode::TOO_MANY_REQUESTS,
        Error::Invalid { .. } => StatusCode::UNPROCESSABLE_ENTITY,
        Error::Taken(_) | Error::Conflict(_) => StatusCode::CONFLICT,
        Error::NotFound(_) => StatusCode::NOT_FOUND,
    }
}

/// What every refusal gets, whatever its shape: `Retry-After` where waiting helps, and the cause in
/// the log.
pub(crate) fn finish_refusal(error: &Error, mut response: Response) -> Response {
    // A known outage was logged when it began.
    if let Error::Store(cause) = error
        && !error.is_known_outage()
    {
        tracing::warn!("cannot decide a request: {cause}");
    }
    if let Some(seconds) = error.retry_after() {
        response.headers_mut().append(RETRY_AFTER, seconds.into());
    }
    response
}

/// The native error envelope. [`finish`] writes it, once the request's id is at hand.
#[derive(Clone)]
struct Envelope {
    message: String,
    field: Option<String>,
}

impl Envelope {
    fn to_json(&self, status: StatusCode, request_id: &str) -> String {
        let message = &self.message;
        let mut error = json!({
            "code": status.as_u16(),
            "message": message,
            "request_id": request_id,
        });
        if let Some(field) = &self.field {
            let detail = json!({ "field": field, "message": message, "type": "value_error" });
            error["details"] = json!([detail]);
        }
        json!({ "error": error, "detail": message }).to_string()
    }
}

pub(crate) fn json_error(status: StatusCode, message: &str) -> Response {
    field_error(status, message, None)
}

/// `field` is dotted, like `body.password`.
pub(crate) fn field_error(status: StatusCode, message: &str, field: Option<String>) -> Response {
    let mut response = ask_for_bearer((status, Json(())).into_response());
    response.extensions_mut().insert(Envelope {
        message: message.to_owned(),
        field,
    });
    response
}

/// Takes the message out of an error in the native envelope, which then is not written.
pub(super) fn take_message(response: &mut Response) -> Option<String> {
    let envelope = response.extensions_mut().remove::<Envelope>()?;
    Some(envelope.message)
}

/// The core's refusal in the native envelope.
pub(crate) fn native(error: &Error) -> Response {
    finish_refusal(error, json_error(status(error), &error.to_string()))
}

pub(crate) fn ask_for_bearer(mut response: Response) -> Response {
    if response.status() == StatusCode::UNAUTHORIZED {
        response
            .headers_mut()
            .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

/// The client's own id, marked as such, if it is fit for a log. Otherwise a new id.
pub(crate) fn request_id(headers: &HeaderMap) -> String {
    match headers.get(REQUEST_ID).map(HeaderValue::to_str) {
        Some(Ok(id)) if is_fit_for_log(id) => format!("ext-{id}"),
        _ => uuid::Uuid::new_v4().to_string(),
    }
}

fn is_fit_for_log(id: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    (1..=64).contains(&id.len()) && id.bytes().all(is_plain)
}

pub(crate) fn redirect(status: StatusCode, location: &str) -> Response {
    (status, [(LOCATION, location)]).into_response()
}

/// Marks a reply as Doorward's own, which no cache may keep unless it says otherwise.
pub(crate) fn finish(config: &Config, mut response: Response, request_id: &str) -> Response {
    tracing::debug!(request_id, status = response.status().as_u16(), "answered");
    page::finish(&mut response, &config.title);
    if let Some(envelope) = response.extensions_mut().remove::<Envelope>() {
        let json = envelope.to_json(response.status(), request_id);
        *response.body_mut() = json.into();
    }
    let headers = response.headers_mut();
    put(headers, REQUEST_ID, request_id);
    headers
        .entry(CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
