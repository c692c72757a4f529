//! How clients find the provider: its metadata (OpenID Connect Discovery, RFC 8414) and WebFinger.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use serde_json::{Value, json};

use super::token::GRANT_TYPES;
use super::wire;
use crate::gate::{Call, Gate, Visit};
use crate::identity::{Error, ErrorCode, OAuthResult, SCOPES};
use crate::web::oauth_paths as paths;

const ISSUER_RELATION: &str = "http://openid.net/specs/connect/1.0/issuer";

const CLAIMS: [&str; 16] = [
    "iss",
    "sub",
    "aud",
    "azp",
    "exp",
    "iat",
    "auth_time",
    "amr",
    "nonce",
    "sid",
    "name",
    "preferred_username",
    "updated_at",
    "email",
    "email_verified",
    "groups",
];

/// Whether Doorward answers the well-known paths for this visit. An app that stands at the issuer's
/// address keeps them until the provider is in use.
pub(crate) async fn claims_well_known(gate: &Gate, visit: &Visit) -> Result<bool, Error> {
    if !visit.is_at_sign_in_host() {
        return Ok(false);
    }
    if visit.app.is_portal() || gate.has_resources() {
        return Ok(true);
    }
    gate.identity.clients.is_any_defined().await
}

pub(super) async fn metadata(call: Call) -> Response {
    wire::answer(&call, document(&call).map(Json))
}

fn document(call: &Call) -> OAuthResult<Value> {
    let issuer = wire::issuer(call)?;
    let at = |path: &str| format!("{issuer}{path}");
    let with_secret = ["client_secret_basic", "client_secret_post"];
    let of_any_client = ["client_secret_basic", "client_secret_post", "none"];
    let mut document = json!({
        "issuer": issuer,
        "authorization_endpoint": at(paths::AUTHORIZE),
        "token_endpoint": at(paths::TOKEN),
        "userinfo_endpoint": at(paths::USERINFO),
        "jwks_uri": at(paths::JWKS),
        "revocation_endpoint": at(paths::REVOKE),
        "introspection_endpoint": at(paths::INTROSPECT),
        "end_session_endpoint": at(paths::END_SESSION),
        "device_authorization_endpoint": at(paths::DEVICE_AUTHORIZATION),
        "scopes_supported": SCOPES,
        "claims_supported": CLAIMS,
        "grant_types_supported": GRANT_TYPES,
        "response_types_supported": ["code"],
        "response_modes_supported": ["query", "form_post"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256"],
        "code_challenge_methods_supported": ["S256"],
        "token_endpoint_auth_methods_supported": of_any_client,
        "revocation_endpoint_auth_methods_supported": of_any_client,
        "introspection_endpoint_auth_methods_supported": with_secret,
        "authorization_response_iss_parameter_supported": true,
        "backchannel_logout_supported": true,
        "backchannel_logout_session_supported": true,
        "claims_parameter_supported": false,
        "request_parameter_supported": false,
        "request_uri_parameter_supported": false,
    });
    if call.gate.has_resources() {
        document["registration_endpoint"] = at(paths::REGISTER).into();
        document["client_id_metadata_document_supported"] = true.into();
    }
    Ok(document)
}

pub(super) async fn webfinger(call: Call) -> Response {
    wire::answer(&call, issuer_link(&call))
}

/// Every name gets the same answer, which so tells nobody whether an account exists.
fn issuer_link(call: &Call) -> OAuthResult<Response> {
    let issuer = wire::issuer(call)?;
    let subject = call.query("resource").filter(|name| !name.is_empty());
    let subject = subject
        .ok_or_else(|| ErrorCode::InvalidRequest.because("The parameter resource is missing."))?;
    let query = call.visit.target.query().unwrap_or_default();
    let relations: Vec<String> = form_urlencoded::parse(query.as_bytes())
        .filter(|(name, _)| name == "rel")
        .map(|(_, relation)| relation.into_owned())
        .collect();
    let mut links = Vec::new();
    if relations.is_empty() || relations.iter().any(|it| it == ISSUER_RELATION) {
        links.push(json!({ "rel": ISSUER_RELATION, "href": issuer }));
    }
    let document = Json(json!({ "subject": subject, "links": links }));
    Ok(([(CONTENT_TYPE, "application/jrd+json")], document).into_response())
}
