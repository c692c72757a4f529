//! Dynamic client registration (RFC 7591), which is open to anyone.

use axum::Json;
use axum::response::Response;
use http::StatusCode;
use serde_json::{Value, json};

use crate::gate::Call;
use crate::identity::{ErrorCode, OAuthResult};
use crate::oauth::wire;

pub(super) async fn register(call: Call) -> Response {
    let result = add_client(&call).await;
    wire::answer(&call, result)
}

async fn add_client(call: &Call) -> OAuthResult<(StatusCode, Json<Value>)> {
    if !call.gate.has_resources() {
        let why = "Clients can register themselves only while an app has oauth = true.";
        return Err(ErrorCode::AccessDenied.because(why));
    }
    let self_registration = &call.identity().self_registration;
    let source = call.source();
    let new = self_registration.register(&call.body, &source).await?;

    // Whatever else the client asked for is left out, which tells it that it was not granted.
    let mut reply = json!({
        "client_id": new.id,
        "client_id_issued_at": call.identity().now().seconds(),
        "client_name": new.metadata.name,
        "redirect_uris": new.metadata.redirect_uris,
        "token_endpoint_auth_method": new.metadata.authentication.as_str(),
        "grant_types": ["authorization_code", "refresh_token"],
        "response_types": ["code"],
    });
    if let Some(secret) = &new.secret {
        reply["client_secret"] = secret.expose().into();
        reply["client_secret_expires_at"] = 0.into();
    }
    Ok((StatusCode::CREATED, Json(reply)))
}
