//! MeshDash: a form, a cookie that holds `Bearer <token>`, and redirects for every refusal.

use std::collections::HashMap;

use askama::Template;
use axum::Json;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Request, StatusCode};
use serde_json::json;

use super::setup;
use crate::api::wire::Unreadable;
use crate::config::{AppConfig, Rule};
use crate::dialects::fastapi::{self, Detail};
use crate::gate::cookies::{self, Cookie};
use crate::gate::page::render;
use crate::gate::{Call, Carrier, Dialect, Routes, Visit, browser, reply};
use crate::identity::{Credential, Door, Error, SignedIn, Step};
use crate::model::Secret;

const COOKIE: &str = "access_token";

pub(in crate::dialects) struct MeshDash;

pub(super) type Answer = Result<Response, Detail>;

#[derive(Template)]
#[template(path = "meshdash_login.html")]
struct Login<'a> {
    error: Option<String>,
    pending: Option<&'a str>,
}

impl Dialect for MeshDash {
    fn routes(&self, _: &AppConfig) -> Routes {
        Routes::default()
            .get("/login", login_page)
            .post("/login", login)
            .post("/login/verify-totp", second_step)
            .get("/logout", logout)
            .get("/setup", setup::page)
            .post("/setup", setup::from_page)
            .post("/api/system/config/initial-setup", setup::from_json)
            .get("/api/status", status)
            .wrong_method(fastapi::wrong_method)
    }

    /// Its sign-in pages are ours, so nothing of the upstream is open.
    fn rules(&self, _: &AppConfig) -> Vec<Rule> {
        Vec::new()
    }

    fn sign_in_page(&self, refusal: &Error) -> &'static str {
        if matches!(refusal, Error::SetupTokenNeeded) { "/setup" } else { "/login" }
    }

    fn is_open_before_setup(&self) -> bool {
        true
    }

    fn cookies(&self) -> &'static [&'static str] {
        &[COOKIE]
    }

    fn carried<'a>(&self, _: &'a Visit, headers: &'a HeaderMap) -> Option<(Credential<'a>, Carrier)> {
        Some((Credential::Signed(token(headers)?), Carrier::Cookie))
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        if error.asks_to_sign_in() { to(self.sign_in_page(&error)) } else { Detail::from(error).into_response() }
    }
}

async fn login_page(call: Call) -> Answer {
    if call.gate.config.public {
        return Ok(to("/"));
    }
    let error = call.query("error").map(|text| text.chars().take(120).collect());
    Ok(render(StatusCode::OK, &Login { error, pending: None }))
}

async fn login(call: Call) -> Answer {
    if call.gate.config.public {
        return Ok(to("/"));
    }
    let [name, password] = form(&call, ["username", "password"]).await?;
    let door = call.identity().signed_door(&call.visit.app.config).await?;
    match call.identity().sign_in(&call.attempt(door), &name, &password.into()).await {
        Ok(Step::Done(signed_in)) => enter(&call, door, &signed_in, to("/")).await,
        Ok(Step::SecondFactor(pending)) if browser::is_navigation(&call.headers) => {
            Ok(render(StatusCode::OK, &Login { error: None, pending: Some(pending.expose()) }))
        }
        Ok(Step::SecondFactor(pending)) => {
            Ok(Json(json!({ "mfa_required": true, "preauth_token": pending.expose() })).into_response())
        }
        Err(error) => back_to_login(error),
    }
}

async fn second_step(call: Call) -> Answer {
    let [pending, code] = form(&call, ["preauth_token", "totp_code"]).await?;
    let (door, is_page) =
        (call.identity().signed_door(&call.visit.app.config).await?, browser::is_navigation(&call.headers));
    match call.identity().second_step(&call.attempt(door), &pending, &code).await {
        Ok(signed_in) if is_page => enter(&call, door, &signed_in, to("/")).await,
        Ok(signed_in) => {
            enter(&call, door, &signed_in, Json(json!({ "success": true, "redirect": "/" })).into_response()).await
        }
        Err(error @ Error::WrongCode) if is_page => {
            Ok(render(StatusCode::UNAUTHORIZED, &Login { error: Some(error.to_string()), pending: Some(&pending) }))
        }
        Err(error) if is_page => back_to_login(error),
        Err(error) => {
            let status =
                if matches!(error, Error::WrongCode) { StatusCode::UNAUTHORIZED } else { reply::status(&error) };
            Ok(reply::refusing(&error, (status, Json(json!({ "error": error.to_string() }))).into_response()))
        }
    }
}

async fn logout(call: Call) -> Answer {
    call.sign_out().await?;
    let mut response = to("/login");
    Cookie::removal(COOKIE).set(&call.visit, response.headers_mut());
    Ok(response)
}

/// The upstream's answer for a caller whom the gate admits; for others, no more than that the server is there.
async fn status(call: Call) -> Answer {
    let pass = match call.gate.authorize(&call.visit, &call.headers).await {
        Err(error) if error.is_outage() => return Err(error.into()),
        decision => decision.ok().filter(|_| call.visit.app.config.upstream.is_some()),
    };
    let mut response = match pass {
        Some(pass) => {
            let (mut request, ()) = Request::new(()).into_parts();
            (request.method, request.headers) = (call.visit.method.clone(), call.headers.clone());
            let down =
                |_| (StatusCode::BAD_GATEWAY, Json(json!({ "detail": "The app is not answering." }))).into_response();
            call.gate.forward(&call.visit, pass, request, Body::empty()).await.unwrap_or_else(down)
        }
        None => {
            let is_ready = call.gate.config.public || !call.identity().is_fresh().await?;
            Json(json!({ "api_status": "online", "public_mode": call.gate.config.public, "is_system_ready": is_ready }))
                .into_response()
        }
    };
    if let (Some(me), Some(token)) = (call.signed_in().await?, token(&call.headers)) {
        let door = call.identity().signed_door(&call.visit.app.config).await?;
        if let Some(renewed) = call.identity().renew_signed(door, me.caller(), token).await? {
            set_cookie(&call, door, &renewed, &mut response);
        }
    }
    Ok(response)
}

pub(super) async fn enter(call: &Call, door: Door, signed_in: &SignedIn, mut response: Response) -> Answer {
    let token =
        call.identity().signed_token(&signed_in.account.username, &signed_in.session, &signed_in.secret).await?;
    set_cookie(call, door, &token, &mut response);
    call.mark_device(signed_in, response.headers_mut());
    Ok(response)
}

pub(super) fn to(location: &str) -> Response {
    reply::redirect(StatusCode::FOUND, location)
}

fn back_to_login(error: Error) -> Answer {
    let text = match &error {
        Error::WrongCredentials => "Invalid Credentials".into(),
        Error::Disabled => "Account suspended. Contact your administrator.".into(),
        Error::Locked(_) => format!("Account locked. {error}"),
        _ if error.is_outage() => return Err(error.into()),
        _ => error.to_string(),
    };
    let query = form_urlencoded::Serializer::new(String::new()).append_pair("error", &text).finish();
    Ok(reply::refusing(&error, to(&format!("/login?{query}"))))
}

fn set_cookie(call: &Call, door: Door, token: &Secret, response: &mut Response) {
    Cookie::new(COOKIE, &format!("\"Bearer {}\"", token.expose()), door.lifetime)
        .set(&call.visit, response.headers_mut());
}

fn token(headers: &HeaderMap) -> Option<&str> {
    cookies::values(headers, COOKIE).find_map(|value| value.strip_prefix("Bearer "))
}

/// URL-encoded, or multipart as its own login page sends it.
async fn form<const N: usize>(call: &Call, names: [&str; N]) -> Result<[String; N], Detail> {
    call.refuse_other_origins()?;
    let mut fields = HashMap::new();
    match call.header("content-type").and_then(|kind| multer::parse_boundary(kind).ok()) {
        Some(boundary) => {
            let whole = futures_util::stream::iter([Ok::<_, std::convert::Infallible>(call.body.clone())]);
            let mut parts = multer::Multipart::new(whole, boundary);
            while let Ok(Some(part)) = parts.next_field().await {
                fields.insert(part.name().unwrap_or_default().to_owned(), part.text().await.unwrap_or_default());
            }
        }
        None => fields.extend(form_urlencoded::parse(&call.body).into_owned()),
    }
    match names.iter().find(|name| fields.get(**name).is_none_or(String::is_empty)) {
        Some(name) => Err(Unreadable { field: format!("body.{name}"), why: "Field required".into() }.into()),
        None => Ok(names.map(|name| fields.remove(name).unwrap_or_default())),
    }
}
