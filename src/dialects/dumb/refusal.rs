//! The core's refusals, with DUMB's statuses and words.

use axum::response::{IntoResponse, Response};
use http::StatusCode;

use crate::api::wire::Unreadable;
use crate::dialects::fastapi::Detail;
use crate::identity::Error;

pub(super) struct Refusal(Detail);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let (status, text) = match error {
            Error::WrongCredentials => (StatusCode::UNAUTHORIZED, "Incorrect username or password"),
            Error::NoCredential => (StatusCode::UNAUTHORIZED, "Authentication required"),
            Error::BadCredential => (StatusCode::UNAUTHORIZED, "Invalid or expired token"),
            Error::Expired => (StatusCode::UNAUTHORIZED, "Token expired"),
            Error::Disabled => (StatusCode::FORBIDDEN, "User account is disabled"),
            Error::SetupClosed => (StatusCode::BAD_REQUEST, "Users already exist"),
            Error::Taken(_) => (StatusCode::BAD_REQUEST, "Username already exists"),
            Error::NotFound("user") => (StatusCode::NOT_FOUND, "User not found"),
            _ => return Self(error.into()),
        };
        Self(Detail::worded(status, error, text))
    }
}

impl From<Unreadable> for Refusal {
    fn from(unreadable: Unreadable) -> Self {
        Self(unreadable.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        self.0.into_response()
    }
}
