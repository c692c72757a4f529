//! The error shape of products that are built on FastAPI: `{"detail": …}`.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::json;

use crate::api::wire::Unreadable;
use crate::identity::Error;
use crate::web::reply;

pub(super) enum Detail {
    Core(StatusCode, Error, String),
    Unreadable(Unreadable),
}

impl Detail {
    pub fn worded(status: StatusCode, error: Error, text: &str) -> Self {
        Self::Core(status, error, text.to_owned())
    }

    pub fn plain(status: StatusCode, error: Error) -> Self {
        let text = error.to_string();
        Self::Core(status, error, text)
    }
}

pub(super) fn wrong_method() -> Response {
    (
        StatusCode::METHOD_NOT_ALLOWED,
        Json(json!({ "detail": "Method Not Allowed" })),
    )
        .into_response()
}

impl From<Error> for Detail {
    fn from(error: Error) -> Self {
        Self::plain(reply::status(&error), error)
    }
}

impl From<Unreadable> for Detail {
    fn from(unreadable: Unreadable) -> Self {
        Self::Unreadable(unreadable)
    }
}

impl IntoResponse for Detail {
    fn into_response(self) -> Response {
        match self {
            Self::Core(status, error, text) => reply::ask_for_bearer(reply::refusing(
                &error,
                (status, Json(json!({ "detail": text }))).into_response(),
            )),
            Self::Unreadable(Unreadable { field, why }) => {
                let entry = json!({ "type": "value_error", "loc": field.split('.').collect::<Vec<_>>(), "msg": why, "input": null });
                (
                    StatusCode::UNPROCESSABLE_ENTITY,
                    Json(json!({ "detail": [entry] })),
                )
                    .into_response()
            }
        }
    }
}
