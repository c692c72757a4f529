//! Dotnify: opaque Bearer tokens, and an envelope around every reply.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::backend::Sessions;
use crate::api::wire::{Text, json_body};
use crate::config::{AppConfig, Rule};
use crate::gate::{Call, Carrier, Dialect, Routes, Visit, frontend};
use crate::identity::backends::UserStore;
use crate::identity::{Credential, Door, Error, NewAccount, SignedIn};
use crate::model::DAY;
use crate::model::{Secret, SessionKind};
use crate::web::authorization::bearer;
use crate::web::reply;

const DOOR: Door = Door {
    kind: SessionKind::Opaque,
    lifetime: DAY.saturating_mul(7),
    ..Door::PAGES
};

pub(in crate::dialects) struct Dotnify;

struct Refusal(Error);

type Answer = Result<Response, Refusal>;

impl Dialect for Dotnify {
    fn routes(&self, _: &AppConfig) -> Routes {
        Routes::default()
            .get("/api/auth/me", me)
            .post("/api/auth/setup", set_up)
            .post("/api/auth/login", login)
            .post("/api/auth/logout", logout)
            .wrong_method(|| failure(StatusCode::METHOD_NOT_ALLOWED, "Method not allowed"))
    }

    fn rules(&self, _: &AppConfig) -> Vec<Rule> {
        // The token is in the browser's storage, so a page load shows none. A zone's page has its id in the path.
        frontend("/assets/* /login /setup /providers /domains/* /zones/*")
    }

    fn frontend_door(&self, _: &AppConfig) -> Option<Door> {
        Some(DOOR)
    }

    fn hand_off(
        &self,
        _: &Call,
        signed_in: &SignedIn,
        _: &mut HeaderMap,
    ) -> Vec<(&'static str, Secret)> {
        vec![("dotnify.token", signed_in.secret.clone())]
    }

    fn carried<'a>(
        &self,
        _: &'a Visit,
        headers: &'a HeaderMap,
    ) -> Option<(Credential<'a>, Carrier)> {
        Some((
            Credential::Handle(SessionKind::Opaque, bearer(headers.get("authorization")?)?),
            Carrier::Header,
        ))
    }

    fn user_store(&self, source: &str, _: &AppConfig) -> Result<Box<dyn UserStore>, String> {
        Ok(Box::new(Sessions::at(source)?))
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        Refusal(error.into_ended_session()).into_response()
    }
}

#[derive(Deserialize)]
struct Credentials {
    username: Option<Text<0, 254>>,
    password: Option<Text<0, 1024>>,
    code: Option<Text<0, 32>>,
}

fn credentials(call: &Call) -> Result<Credentials, Error> {
    json_body(&call.body).map_err(|unreadable| Error::invalid("body", unreadable.to_string()))
}

async fn me(call: Call) -> Answer {
    let name = call
        .signed_in()
        .await?
        .map(|me| me.account().username.clone());
    Ok(success(
        json!({ "setupRequired": call.identity().setup.is_fresh().await?, "authenticated": name.is_some(), "username": name }),
    ))
}

async fn set_up(call: Call) -> Answer {
    let proof = call.setup_proof(None);
    call.identity().setup.may_set_up_first_user(&proof).await?;
    let Credentials {
        username, password, ..
    } = credentials(&call)?;
    let username = username.filter(|name| name.trim().encode_utf16().count() >= 3);
    let username = username
        .ok_or_else(|| Error::invalid("username", "Username must be at least 3 characters"))?;
    let new = NewAccount::new(
        username.0,
        Some(password.map(Text::secret).unwrap_or_default()),
    );
    let (admin, _) = call
        .identity()
        .setup
        .set_up(&proof, new, &call.source(), (None, None))
        .await?;
    let made =
        json!({ "username": admin.account().username, "createdAt": admin.account().created_at });
    Ok((StatusCode::CREATED, success(made)).into_response())
}

async fn login(call: Call) -> Answer {
    let Credentials {
        username,
        password,
        code,
    } = credentials(&call)?;
    let Some((name, password)) = username
        .zip(password)
        .filter(|(name, password)| !name.is_empty() && !password.is_empty())
    else {
        return Ok(failure(
            StatusCode::UNAUTHORIZED,
            "Username and password required",
        ));
    };
    if call.identity().setup.is_fresh().await? {
        return Ok(failure(StatusCode::UNAUTHORIZED, "Admin not initialized"));
    }
    let code = code.as_deref().filter(|code| !code.is_empty());
    let signed_in = call
        .identity()
        .sign_in
        .with_password_and_code(&call.attempt(DOOR), &name, &password.secret(), code)
        .await?;
    let mut response = success(
        json!({ "token": signed_in.secret.expose(), "username": signed_in.account.username }),
    );
    call.mark_device(&signed_in, response.headers_mut());
    Ok(response)
}

async fn logout(call: Call) -> Answer {
    call.refuse_other_origins()?;
    call.sign_out().await?;
    Ok(success(json!({ "loggedOut": true })))
}

fn success(data: Value) -> Response {
    Json(json!({ "ok": true, "data": data })).into_response()
}

fn failure(status: StatusCode, text: &str) -> Response {
    (status, Json(json!({ "ok": false, "error": text }))).into_response()
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let response = match &self.0 {
            Error::WrongCredentials => failure(StatusCode::UNAUTHORIZED, "Invalid credentials"),
            Error::NoCredential => failure(
                StatusCode::UNAUTHORIZED,
                "Missing or invalid Authorization header",
            ),
            Error::BadCredential | Error::Expired => {
                failure(StatusCode::UNAUTHORIZED, "Session expired or invalid")
            }
            Error::SetupClosed => failure(StatusCode::CONFLICT, "Admin already initialized"),
            Error::Invalid { why, .. } => failure(
                StatusCode::BAD_REQUEST,
                why.replacen("The password", "Password", 1)
                    .trim_end_matches('.'),
            ),
            error => failure(reply::status(error), &error.to_string()),
        };
        reply::refusing(&self.0, response)
    }
}
