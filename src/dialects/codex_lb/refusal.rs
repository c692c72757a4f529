//! The core's refusals, with Codex-LB's statuses and error codes.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::json;

use crate::identity::Error;
use crate::web::reply;

pub(super) struct Refusal(pub Error);

pub(super) type Answer = Result<Response, Refusal>;

pub(super) fn failure(status: StatusCode, code: &str, message: &str) -> Response {
    let body = json!({ "error": { "code": code, "message": message } });
    (status, Json(body)).into_response()
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let (status, code) = match self.0 {
            Error::WrongCredentials | Error::WrongPassword => {
                (StatusCode::UNAUTHORIZED, "invalid_credentials")
            }
            Error::CodeOwed => (StatusCode::UNAUTHORIZED, "totp_required"),
            Error::WrongCode => (StatusCode::BAD_REQUEST, "totp_invalid_code"),
            Error::SetupClosed => (StatusCode::CONFLICT, "password_already_configured"),
            Error::SetupTokenNeeded => {
                let message = "This needs a bootstrap token. `doorward token setup` prints one.";
                return failure(StatusCode::UNAUTHORIZED, "invalid_bootstrap_token", message);
            }
            Error::NotFound("password") => (StatusCode::BAD_REQUEST, "password_not_configured"),
            Error::NotFound("authenticator") => (StatusCode::BAD_REQUEST, "totp_not_configured"),
            Error::Conflict(_) => (StatusCode::CONFLICT, "totp_already_configured"),
            Error::Throttled(_) => (StatusCode::TOO_MANY_REQUESTS, "rate_limit_exceeded"),
            Error::Invalid { .. } | Error::Impossible(_) => {
                (StatusCode::BAD_REQUEST, "validation_error")
            }
            _ => match reply::status(&self.0) {
                StatusCode::UNAUTHORIZED => (StatusCode::UNAUTHORIZED, "authentication_required"),
                status if status.is_server_error() => (status, "service_unavailable"),
                status => (status, "forbidden"),
            },
        };
        reply::finish_refusal(&self.0, failure(status, code, &self.0.to_string()))
    }
}
