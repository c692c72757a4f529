//! The table of the routes that Doorward answers in MeshDash's place, and the shape of their
//! refusals.

use axum::Json;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{Method, Request, StatusCode};
use serde_json::json;

use super::session::{self, Answer, redirect};
use super::{account, login, settings, setup, wizard};
use crate::api::wire::json_body;
use crate::config::AppConfig;
use crate::dialects::fastapi::{self, Detail};
use crate::gate::{Call, Pass, Routes};
use crate::identity::Error;
use crate::proxy;
use crate::proxy::relay::Relay;

pub(super) fn routes(app: &AppConfig) -> Routes {
    let change_user = |call| or_refusal(account::refuse_user_change(call));
    let change_factor = |call| or_refusal(account::refuse_factor_change(call));
    let mut intercepted = Routes::default()
        .post("/api/users", change_user)
        .get("/api/account/me", |call| or_refusal(account::me(call)))
        .get("/api/totp/status", |call| {
            or_refusal(account::totp_status(call))
        })
        .post("/api/totp/setup", change_factor)
        .post("/api/totp/confirm", change_factor)
        .post("/api/totp/disable", change_factor);
    if app.backend.is_some() && app.upstream.is_some() {
        intercepted = intercepted.post("/api/system/config/update", save_settings);
    }
    for method in [Method::POST, Method::PUT, Method::PATCH, Method::DELETE] {
        intercepted = intercepted.on(method, "/api/users/{*rest}", change_user);
    }
    Routes::default()
        .get("/login", login::page)
        .post("/login", login::with_password)
        .post("/login/verify-totp", login::with_code)
        .post("/login/setup-totp", change_factor)
        .post("/login/confirm-totp-setup", change_factor)
        .get("/logout", login::logout)
        .get("/setup", setup::page)
        .post("/setup", setup::from_page)
        .post(wizard::SUBMIT, setup::from_json)
        .get("/api/status", status)
        .wrong_method(fastapi::wrong_method)
        .with("", &intercepted.leaving_other_methods())
}

pub(super) fn sign_in_page(refusal: &Error) -> &'static str {
    if matches!(refusal, Error::SetupTokenNeeded) {
        "/setup"
    } else {
        "/login"
    }
}

pub(super) fn refusal(error: Error) -> Response {
    if error.asks_to_sign_in() {
        redirect(sign_in_page(&error))
    } else {
        Detail::from(error).into_response()
    }
}

/// Gives a handler's refusal the same shape as a refusal by the gate.
async fn or_refusal(answer: impl Future<Output = Result<Response, Error>>) -> Response {
    answer.await.unwrap_or_else(refusal)
}

async fn save_settings(call: Call) -> Answer {
    if let Err(error) = call.gate.authorize(&call.visit, &call.headers).await {
        return Ok(refusal(error));
    }
    let values = json_body(&call.body)?;
    let saved = settings::of_backend(&call.visit.app.config)?;
    settings::check_update(&values, &saved)?;
    Ok(Relay::new(&call).send().await?)
}

/// The upstream's answer for a caller whom the gate admits; for others, no more than that the
/// server is there.
async fn status(call: Call) -> Answer {
    let pass = match call.gate.authorize(&call.visit, &call.headers).await {
        Err(error) if error.is_outage() => return Err(error.into()),
        decision => decision.ok(),
    };
    let has_upstream = call.visit.app.config.upstream.is_some();
    let mut response = match pass {
        Some(pass) if has_upstream => upstream_status(&call, pass).await,
        _ => own_status(&call).await?,
    };
    session::renew(&call, &mut response).await?;
    Ok(response)
}

async fn upstream_status(call: &Call, pass: Pass) -> Response {
    let (mut head, ()) = Request::new(()).into_parts();
    head.method = call.visit.method.clone();
    head.headers = call.headers.clone();
    match proxy::forward(&call.gate, &call.visit, pass, head, Body::empty()).await {
        Ok(response) => response,
        Err(_) => fastapi::with_detail(StatusCode::BAD_GATEWAY, "The app is not answering."),
    }
}

async fn own_status(call: &Call) -> Result<Response, Error> {
    let is_public = call.gate.config.public;
    let is_ready = is_public || !call.identity().setup.is_fresh().await?;
    let body = json!({
        "api_status": "online",
        "public_mode": is_public,
        "is_system_ready": is_ready,
    });
    Ok(Json(body).into_response())
}
