//! The endpoints that issue tokens and take them: token, userinfo, introspection and revocation.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use serde_json::{Value, json};

use super::wire::{self, Parameters};
use super::{agents, client_auth};
use crate::gate::Call;
use crate::identity::{ErrorCode, Issued, OAuthResult, Redemption, Refresh};
use crate::model::Client;
use crate::web::authorization::bearer;

const AUTHORIZATION_CODE: &str = "authorization_code";
const REFRESH_TOKEN: &str = "refresh_token";
const DEVICE_CODE: &str = "urn:ietf:params:oauth:grant-type:device_code";
pub(super) const GRANT_TYPES: [&str; 3] = [AUTHORIZATION_CODE, REFRESH_TOKEN, DEVICE_CODE];

pub(super) async fn token(call: Call) -> Response {
    let issued = exchange(&call).await;
    wire::answer(&call, issued.map(token_reply))
}

async fn exchange(call: &Call) -> OAuthResult<Issued> {
    let parameters = Parameters::of_body(call)?;
    let client = client_auth::authenticate(call, &parameters).await?;
    match parameters.required("grant_type")? {
        AUTHORIZATION_CODE => redeem_code(call, &client, &parameters).await,
        REFRESH_TOKEN => refresh(call, &client, &parameters).await,
        DEVICE_CODE => agents::device_token(call, &client).await,
        _ => Err(ErrorCode::UnsupportedGrantType.because(
            "The grant types are authorization_code, refresh_token and the device grant.",
        )),
    }
}

async fn redeem_code(call: &Call, client: &Client, parameters: &Parameters) -> OAuthResult<Issued> {
    let request = Redemption {
        code: parameters.required("code")?.into(),
        redirect_uri: parameters.required("redirect_uri")?,
        verifier: parameters.get("code_verifier"),
        resource: resource_origin(call, parameters)?,
        source: call.source(),
    };
    let codes = &call.identity().authorization_codes;
    codes.redeem(client, request, &*call.gate).await
}

async fn refresh(call: &Call, client: &Client, parameters: &Parameters) -> OAuthResult<Issued> {
    let request = Refresh {
        token: parameters.required("refresh_token")?,
        scope: parameters.get("scope"),
        resource: resource_origin(call, parameters)?,
        source: call.source(),
    };
    let grants = &call.identity().grants;
    grants.refresh(client, request, &*call.gate).await
}

fn resource_origin(call: &Call, parameters: &Parameters) -> OAuthResult<Option<String>> {
    let resource = wire::resource(call, parameters)?;
    Ok(resource.map(|resource| resource.origin.to_string()))
}

fn token_reply(issued: Issued) -> Json<Value> {
    let mut reply = json!({
        "access_token": issued.access_token.expose(),
        "token_type": "Bearer",
        "expires_in": issued.expires_in,
        "refresh_token": issued.refresh_token.expose(),
        "scope": issued.scopes.join(" "),
    });
    if let Some(id_token) = &issued.id_token {
        reply["id_token"] = id_token.expose().into();
    }
    Json(reply)
}

pub(super) async fn userinfo(call: Call) -> Response {
    let result = describe_holder(&call).await;
    wire::answer(&call, result)
}

async fn describe_holder(call: &Call) -> OAuthResult<Response> {
    let form = Parameters::of_body(call)?;
    let in_header = call.headers.get(AUTHORIZATION).and_then(bearer);
    let token = match (in_header, form.get("access_token")) {
        (Some(first), Some(second)) if first != second => {
            return Err(ErrorCode::InvalidRequest.because("The request has two access tokens."));
        }
        (Some(token), _) | (None, Some(token)) => token,
        // RFC 6750 gives a request without a token no error code.
        (None, None) => {
            let challenge = [(WWW_AUTHENTICATE, "Bearer")];
            return Ok((StatusCode::UNAUTHORIZED, challenge).into_response());
        }
    };
    let inspection = &call.identity().token_inspection;
    let claims = inspection.userinfo(token, &*call.gate).await?;
    Ok(Json(claims).into_response())
}

pub(super) async fn introspect(call: Call) -> Response {
    let result = describe_token(&call).await;
    wire::answer(&call, result.map(Json))
}

async fn describe_token(call: &Call) -> OAuthResult<Value> {
    let parameters = Parameters::of_body(call)?;
    let client = client_auth::authenticate(call, &parameters).await?;
    let token = parameters.required("token")?;
    let inspection = &call.identity().token_inspection;
    let Some(mut facts) = inspection.introspect(&client, token, &*call.gate).await? else {
        return Ok(json!({ "active": false }));
    };
    facts["iss"] = wire::issuer(call)?.into();
    Ok(facts)
}

pub(super) async fn revoke(call: Call) -> Response {
    let result = revoke_token(&call).await;
    wire::answer(&call, result)
}

async fn revoke_token(call: &Call) -> OAuthResult<()> {
    let parameters = Parameters::of_body(call)?;
    let client = client_auth::authenticate(call, &parameters).await?;
    let token = parameters.required("token")?;
    let inspection = &call.identity().token_inspection;
    Ok(inspection.revoke(&client, token, &call.source()).await?)
}
