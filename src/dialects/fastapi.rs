//! The error shape of products that are built on FastAPI: `{"detail": …}`.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::{Value, json};

use crate::api::wire::Unreadable;
use crate::identity::Error;
use crate::web::reply;

/// A refusal by the core, or a request body that cannot be read.
pub(super) enum Detail {
    Core {
        status: StatusCode,
        error: Error,
        text: String,
    },
    Unreadable(Unreadable),
}

impl Detail {
    /// With the product's own words in place of the error's.
    pub fn worded(status: StatusCode, error: Error, text: &str) -> Self {
        let text = text.to_owned();
        Self::Core {
            status,
            error,
            text,
        }
    }

    pub fn plain(status: StatusCode, error: Error) -> Self {
        let text = error.to_string();
        Self::Core {
            status,
            error,
            text,
        }
    }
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
            Self::Core {
                status,
                error,
                text,
            } => {
                let response = with_detail(status, text);
                reply::ask_for_bearer(reply::finish_refusal(&error, response))
            }
            Self::Unreadable(Unreadable { field, why }) => {
                let location: Vec<_> = field.split('.').collect();
                let entry = json!({
                    "type": "value_error",
                    "loc": location,
                    "msg": why,
                    "input": null,
                });
                with_detail(StatusCode::UNPROCESSABLE_ENTITY, [entry])
            }
        }
    }
}

pub(super) fn wrong_method() -> Response {
    with_detail(StatusCode::METHOD_NOT_ALLOWED, "Method Not Allowed")
}

pub(super) fn with_detail(status: StatusCode, detail: impl Into<Value>) -> Response {
    let body = json!({ "detail": detail.into() });
    (status, Json(body)).into_response()
}
