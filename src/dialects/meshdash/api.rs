//! MeshDash: a form, a cookie that holds `Bearer <token>`, and redirects for every refusal.

use std::collections::HashMap;

use askama::Template;
use axum::Json;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method, Request, StatusCode};
use serde_json::json;

use super::backend::Users;
use super::session::{self, Answer, COOKIE, cookie_value, enter, set_cookie, to, token};
use super::{account, settings, setup, wizard};
use crate::api::wire::{Unreadable, json_body};
use crate::config::{Allow, AppConfig, Rule};
use crate::dialects::fastapi::{self, Detail};
use crate::gate::{BackendCredential, Call, Carrier, Dialect, Routes, Visit};
use crate::identity::backends::UserStore;
use crate::identity::{Bridge, Credential, Error, Step};
use crate::model::{Role, Secret};
use crate::proxy::relay::Relay;
use crate::web::cookies::{self, Cookie};
use crate::web::page::render;
use crate::web::{browser, reply};

const CSRF_COOKIE: &str = "csrf-token";

pub(in crate::dialects) struct MeshDash;

#[derive(Template)]
#[template(path = "meshdash/login.html")]
struct Login<'a> {
    error: Option<String>,
    pending: Option<&'a str>,
}

impl Dialect for MeshDash {
    fn routes(&self, app: &AppConfig) -> Routes {
        let change_user = |call| as_dialect(account::refuse_user_change(call));
        let change_factor = |call| as_dialect(account::refuse_factor_change(call));
        let mut shared = Routes::default()
            .post("/api/users", change_user)
            .get("/api/account/me", |call| as_dialect(account::me(call)))
            .get("/api/totp/status", |call| {
                as_dialect(account::totp_status(call))
            })
            .post("/api/totp/setup", change_factor)
            .post("/api/totp/confirm", change_factor)
            .post("/api/totp/disable", change_factor);
        if app.backend.is_some() && app.upstream.is_some() {
            shared = shared.post("/api/system/config/update", save_settings);
        }
        for method in [Method::POST, Method::PUT, Method::PATCH, Method::DELETE] {
            shared = shared.on(method, "/api/users/{*rest}", change_user);
        }
        Routes::default()
            .get("/login", login_page)
            .post("/login", login)
            .post("/login/verify-totp", second_step)
            .post("/login/setup-totp", change_factor)
            .post("/login/confirm-totp-setup", change_factor)
            .get("/logout", logout)
            .get("/setup", setup::page)
            .post("/setup", setup::from_page)
            .post(wizard::SUBMIT, setup::from_json)
            .get("/api/status", status)
            .wrong_method(fastapi::wrong_method)
            .with("", &shared.leaving_other_methods())
    }

    /// Its sign-in pages are ours, so only the wizard's style sheet is open.
    fn rules(&self, app: &AppConfig) -> Vec<Rule> {
        let mut rules = vec![Rule::new(
            "/static/css/theme.css",
            &[Method::GET],
            Allow::Anyone,
        )];
        // Without its own cookie, MeshDash cannot tell who is an admin.
        if app.backend.is_none() {
            rules.push(Rule {
                min_role: Some(Role::OrgAdmin),
                ..Rule::new("/api/users", &[], Allow::SignedIn)
            });
        }
        rules
    }

    fn setup_page(&self) -> Option<&'static str> {
        Some("/setup")
    }

    fn sign_in_page(&self, refusal: &Error) -> &'static str {
        if matches!(refusal, Error::SetupTokenNeeded) {
            "/setup"
        } else {
            "/login"
        }
    }

    /// Its own server calls itself with these tokens.
    fn bridge(&self) -> Option<Bridge> {
        Some(Bridge {
            subject: "__c2_bridge__",
            flag: "internal",
            life: std::time::Duration::from_secs(30),
        })
    }

    fn is_open_before_setup(&self) -> bool {
        true
    }

    fn cookies(&self) -> &'static [&'static str] {
        &[COOKIE]
    }

    fn carried<'a>(
        &self,
        _: &'a Visit,
        headers: &'a HeaderMap,
    ) -> Option<(Credential<'a>, Carrier)> {
        Some((Credential::Signed(token(headers)?), Carrier::Cookie))
    }

    fn user_store(&self, source: &str, app: &AppConfig) -> Result<Box<dyn UserStore>, String> {
        Ok(Box::new(Users::new(source, app.backend_secret.clone())?))
    }

    fn backend_credential(&self, token: &Secret, headers: &HeaderMap) -> BackendCredential {
        let mut value = cookie_value(token);
        // MeshDash counts on its own sign-in page to have set this cookie. Without it, the dashboard comes with two
        // different ones, the browser keeps the wrong one, and every write fails until a reload.
        if browser::is_navigation(headers) && cookies::values(headers, CSRF_COOKIE).next().is_none()
        {
            value += &format!("; {CSRF_COOKIE}={}", Secret::generate().expose());
        }
        BackendCredential::Cookie(COOKIE, value.into())
    }

    /// MeshDash checks a role only when it gets its cookie.
    fn requires_backend_credential(&self, path: &str) -> bool {
        path.starts_with("/api/") || path == "/extract"
    }

    /// Its settings hold the key that signs its cookie.
    fn handles_credentials(&self, _: &Method, path: &str) -> bool {
        path == "/api/system/config" || path.starts_with("/api/system/config/")
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        refusal(error)
    }
}

fn refusal(error: Error) -> Response {
    if error.asks_to_sign_in() {
        to(MeshDash.sign_in_page(&error))
    } else {
        Detail::from(error).into_response()
    }
}

/// Words a handler's refusal as the gate's are.
async fn as_dialect(answer: impl Future<Output = Result<Response, Error>>) -> Response {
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

async fn login_page(call: Call) -> Answer {
    if call.gate.config.public {
        return Ok(to("/"));
    }
    let error = match call.query("error") {
        Some(text) => Some(text.chars().take(120).collect()),
        None => why_sent_back(&call).await.map(str::to_owned),
    };
    Ok(render(
        StatusCode::OK,
        &Login {
            error,
            pending: None,
        },
    ))
}

/// MeshDash sends whomever it does not know to this page. Signing in again cannot help one who is signed in already.
async fn why_sent_back(call: &Call) -> Option<&'static str> {
    let me = call.signed_in().await.ok()??;
    let backend = call.visit.app.backend.as_ref();
    // Its key may be new.
    if let Some(backend) = backend {
        backend.forget_credential(me.account().id);
    }
    let home = Relay::new(&call).to(Method::GET, "/").send().await.ok()?;
    let location = home.headers().get(http::header::LOCATION)?;
    if location != "/login" && location != "/setup" {
        return None;
    }
    Some(match backend {
        Some(_) => {
            "You are signed in, but MeshDash does not use the key in its config file. Restart MeshDash."
        }
        None => {
            "You are signed in, but MeshDash wants a cookie of its own. Start Doorward with --backend."
        }
    })
}

async fn login(call: Call) -> Answer {
    if call.gate.config.public {
        return Ok(to("/"));
    }
    let [name, password] = form(&call, ["username", "password"]).await?;
    let door = session::door(&call).await?;
    match call
        .identity()
        .sign_in
        .with_password(&call.attempt(door), &name, &password.into())
        .await
    {
        Ok(Step::Done(signed_in)) => enter(&call, door, &signed_in, to("/")).await,
        Ok(Step::SecondFactor(pending)) if browser::is_navigation(&call.headers) => Ok(render(
            StatusCode::OK,
            &Login {
                error: None,
                pending: Some(pending.expose()),
            },
        )),
        Ok(Step::SecondFactor(pending)) => Ok(Json(
            json!({ "mfa_required": true, "preauth_token": pending.expose() }),
        )
        .into_response()),
        Err(error) => back_to_login(error),
    }
}

async fn second_step(call: Call) -> Answer {
    let [pending, code] = form(&call, ["preauth_token", "totp_code"]).await?;
    let (door, is_page) = (
        session::door(&call).await?,
        browser::is_navigation(&call.headers),
    );
    match call
        .identity()
        .second_step
        .with_code(&call.attempt(door), &pending, &code)
        .await
    {
        Ok(signed_in) if is_page => enter(&call, door, &signed_in, to("/")).await,
        Ok(signed_in) => {
            enter(
                &call,
                door,
                &signed_in,
                Json(json!({ "success": true, "redirect": "/" })).into_response(),
            )
            .await
        }
        Err(error @ Error::WrongCode) if is_page => Ok(render(
            StatusCode::UNAUTHORIZED,
            &Login {
                error: Some(error.to_string()),
                pending: Some(&pending),
            },
        )),
        Err(error) if is_page => back_to_login(error),
        Err(error) => {
            let status = if matches!(error, Error::WrongCode) {
                StatusCode::UNAUTHORIZED
            } else {
                reply::status(&error)
            };
            Ok(reply::refusing(
                &error,
                (status, Json(json!({ "error": error.to_string() }))).into_response(),
            ))
        }
    }
}

async fn logout(call: Call) -> Answer {
    call.sign_out().await?;
    let mut response = to("/login");
    Cookie::removal(COOKIE).set(&call.visit.origin, response.headers_mut());
    Ok(response)
}

/// The upstream's answer for a caller whom the gate admits; for others, no more than that the server is there.
async fn status(call: Call) -> Answer {
    let pass = match call.gate.authorize(&call.visit, &call.headers).await {
        Err(error) if error.is_outage() => return Err(error.into()),
        decision => decision
            .ok()
            .filter(|_| call.visit.app.config.upstream.is_some()),
    };
    let mut response = match pass {
        Some(pass) => {
            let (mut request, ()) = Request::new(()).into_parts();
            (request.method, request.headers) = (call.visit.method.clone(), call.headers.clone());
            let down = |_| {
                (
                    StatusCode::BAD_GATEWAY,
                    Json(json!({ "detail": "The app is not answering." })),
                )
                    .into_response()
            };
            crate::proxy::forward(&call.gate, &call.visit, pass, request, Body::empty())
                .await
                .unwrap_or_else(down)
        }
        None => {
            let is_ready = call.gate.config.public || !call.identity().setup.is_fresh().await?;
            Json(json!({ "api_status": "online", "public_mode": call.gate.config.public, "is_system_ready": is_ready }))
                .into_response()
        }
    };
    if let (Some(me), Some(token)) = (call.signed_in().await?, token(&call.headers)) {
        let door = session::door(&call).await?;
        if let Some(renewed) = call
            .identity()
            .app_keys
            .renew_signed(door, me.caller(), token)
            .await?
        {
            set_cookie(&call, door, &renewed, &mut response);
        }
    }
    Ok(response)
}

fn back_to_login(error: Error) -> Answer {
    let text = match &error {
        Error::WrongCredentials => "Invalid Credentials".into(),
        Error::Disabled => "Account suspended. Contact your administrator.".into(),
        Error::Locked(_) => format!("Account locked. {error}"),
        _ if error.is_outage() => return Err(error.into()),
        _ => error.to_string(),
    };
    let query = form_urlencoded::Serializer::new(String::new())
        .append_pair("error", &text)
        .finish();
    Ok(reply::refusing(&error, to(&format!("/login?{query}"))))
}

/// URL-encoded, or multipart as its own login page sends it.
async fn form<const N: usize>(call: &Call, names: [&str; N]) -> Result<[String; N], Detail> {
    call.refuse_other_origins()?;
    let mut fields = HashMap::new();
    match call
        .header("content-type")
        .and_then(|kind| multer::parse_boundary(kind).ok())
    {
        Some(boundary) => {
            let whole =
                futures_util::stream::iter([Ok::<_, std::convert::Infallible>(call.body.clone())]);
            let mut parts = multer::Multipart::new(whole, boundary);
            while let Ok(Some(part)) = parts.next_field().await {
                fields.insert(
                    part.name().unwrap_or_default().to_owned(),
                    part.text().await.unwrap_or_default(),
                );
            }
        }
        None => fields.extend(form_urlencoded::parse(&call.body).into_owned()),
    }
    match names
        .iter()
        .find(|name| fields.get(**name).is_none_or(String::is_empty))
    {
        Some(name) => Err(Unreadable {
            field: format!("body.{name}"),
            why: "Field required".into(),
        }
        .into()),
        None => Ok(names.map(|name| fields.remove(name).unwrap_or_default())),
    }
}
