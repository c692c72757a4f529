//! Tells agents where to get a token for an app with `oauth = true` (RFC 9728).

use axum::Json;
use axum::response::Response;
use serde_json::{Value, json};

use crate::gate::Call;
use crate::identity::{Error, OAuthResult};
use crate::oauth::wire;

pub(super) async fn show(call: Call) -> Response {
    wire::answer(&call, metadata(&call))
}

fn metadata(call: &Call) -> OAuthResult<Json<Value>> {
    let visit = &call.visit;
    let path = visit.resource_path().ok_or(Error::NotFound("resource"))?;
    Ok(Json(json!({
        "resource": format!("{}{path}", visit.origin),
        "resource_name": visit.app.name(),
        "authorization_servers": [wire::issuer(call)?],
        "scopes_supported": visit.app.oauth_scopes(),
        "bearer_methods_supported": ["header"],
    })))
}
