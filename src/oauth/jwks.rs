//! The public keys, for clients and for upstreams that verify a `jwt` header.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::ACCESS_CONTROL_ALLOW_ORIGIN;

use crate::gate::Call;
use crate::web::reply;

pub(super) async fn keys(call: Call) -> Response {
    match call.gate.identity.signing_keys.jwks().await {
        Ok(keys) => ([(ACCESS_CONTROL_ALLOW_ORIGIN, "*")], Json(keys)).into_response(),
        Err(error) => reply::native(&error),
    }
}
