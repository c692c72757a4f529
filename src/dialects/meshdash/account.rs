//! The routes of MeshDash's Account screen. Those that read report what Doorward knows, and those
//! that write refuse.
//!
//! The app's scripts can send any request that its screen can, so its cookie must not manage
//! Doorward's accounts.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode};
use serde_json::{Map, Value, json};

use super::roles;
use crate::gate::Call;
use crate::identity::Error;
use crate::model::{Account, parse_json};
use crate::proxy::relay::{Relay, read_answer};

const USERS_ARE_OURS: Error = Error::Forbidden(
    "Doorward keeps the users, so nothing was changed. Manage users at /_doorward/admin, and \
     change your own password at /_doorward/account/security.",
);
const FACTORS_ARE_OURS: Error = Error::Forbidden(
    "Doorward keeps the second factors, so nothing was changed. Manage yours at \
     /_doorward/account/security.",
);

pub(super) async fn refuse_user_change(call: Call) -> Result<Response, Error> {
    call.gate.authorize(&call.visit, &call.headers).await?;
    Err(USERS_ARE_OURS)
}

pub(super) async fn refuse_factor_change(call: Call) -> Result<Response, Error> {
    call.gate.authorize(&call.visit, &call.headers).await?;
    Err(FACTORS_ARE_OURS)
}

pub(super) async fn totp_status(call: Call) -> Result<Response, Error> {
    let pass = call.gate.authorize(&call.visit, &call.headers).await?;
    let Some(caller) = pass.caller() else {
        return Relay::new(&call).send().await;
    };
    let mut status = second_factor(&call, &caller.account)?;
    let has_totp = caller.account.totp_secret.is_some();
    // The screen looks for `totp_enabled` under this name.
    status.insert("enabled".into(), has_totp.into());
    Ok(Json(status).into_response())
}

/// A backend says who the caller is there, and with which role. How they sign in is known only
/// here.
pub(super) async fn me(call: Call) -> Result<Response, Error> {
    let pass = call.gate.authorize(&call.visit, &call.headers).await?;
    let Some(caller) = pass.caller() else {
        return Relay::new(&call).send().await;
    };
    let account = &caller.account;
    let mut profile = json!({
        "username": account.username,
        "role": roles::number(account.role),
        "role_label": roles::label(account.role),
        "disabled": false,
        "force_mfa": false,
        "login_count": 0,
        "created_at": account.created_at,
    });
    let app = &call.visit.app;
    if app.backend.is_some() && app.config.upstream.is_some() {
        let answer = Relay::new(&call).send().await?;
        if answer.status() != StatusCode::OK || call.visit.method == Method::HEAD {
            return Ok(answer);
        }
        let (_, body) = read_answer(answer).await?;
        profile = parse_json(&body).map_err(|_| Error::AppDown)?;
    }
    let fields = profile.as_object_mut().ok_or(Error::AppDown)?;
    fields.extend(second_factor(&call, account)?);
    fields.insert("last_login".into(), json!(account.last_sign_in));
    Ok(Json(profile).into_response())
}

fn second_factor(call: &Call, account: &Account) -> Result<Map<String, Value>, Error> {
    let backup_codes = call.identity().codes.backup_codes_left(account)?;
    Ok(Map::from_iter([
        ("totp_available".into(), true.into()),
        ("totp_enabled".into(), account.totp_secret.is_some().into()),
        ("backup_codes_remaining".into(), backup_codes.into()),
    ]))
}
