//! The auth routes that Dotnify's frontend calls. Every reply has an envelope around it.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::api::wire::{Text, json_body};
use crate::gate::{Call, Routes};
use crate::identity::{Door, Error, FirstOrganization, NewAccount};
use crate::model::{DAY, SessionKind};
use crate::web::reply;

pub(super) const DOOR: Door = Door {
    kind: SessionKind::Opaque,
    lifetime: DAY.saturating_mul(7),
    ..Door::PAGES
};

pub(super) struct Refusal(pub Error);

type Answer = Result<Response, Refusal>;

pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/api/auth/me", me)
        .post("/api/auth/setup", set_up)
        .post("/api/auth/login", login)
        .post("/api/auth/logout", logout)
        .wrong_method(|| failure(StatusCode::METHOD_NOT_ALLOWED, "Method not allowed"))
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
    let me = call.signed_in().await?;
    let name = me.map(|me| me.account().username.clone());
    let is_fresh = call.identity().setup.is_fresh().await?;
    Ok(success(json!({
        "setupRequired": is_fresh,
        "authenticated": name.is_some(),
        "username": name,
    })))
}

async fn set_up(call: Call) -> Answer {
    let setup = &call.identity().setup;
    let proof = call.setup_proof(None);
    setup.may_set_up_first_user(&proof).await?;

    let given = credentials(&call)?;
    let username = given
        .username
        .filter(|name| name.trim().encode_utf16().count() >= 3)
        .ok_or_else(|| Error::invalid("username", "Username must be at least 3 characters"))?;
    let password = given.password.map(Text::secret).unwrap_or_default();
    let new = NewAccount::new(username.0, Some(password));
    let (admin, _) = setup
        .set_up(&proof, new, &call.source(), FirstOrganization::default())
        .await?;

    let account = admin.account();
    let created = json!({ "username": account.username, "createdAt": account.created_at });
    Ok((StatusCode::CREATED, success(created)).into_response())
}

async fn login(call: Call) -> Answer {
    let identity = call.identity();
    let given = credentials(&call)?;
    let name = given.username.filter(|name| !name.is_empty());
    let password = given.password.filter(|password| !password.is_empty());
    let Some((name, password)) = name.zip(password) else {
        let text = "Username and password required";
        return Ok(failure(StatusCode::UNAUTHORIZED, text));
    };
    if identity.setup.is_fresh().await? {
        return Ok(failure(StatusCode::UNAUTHORIZED, "Admin not initialized"));
    }
    let code = given.code.as_deref().filter(|code| !code.is_empty());
    let signed_in = identity
        .sign_in
        .with_password_and_code(&call.attempt(DOOR), &name, &password.secret(), code)
        .await?;
    let mut response = success(json!({
        "token": signed_in.secret.expose(),
        "username": signed_in.account.username,
    }));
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
            Error::Invalid { why, .. } => {
                let text = why.replacen("The password", "Password", 1);
                failure(StatusCode::BAD_REQUEST, text.trim_end_matches('.'))
            }
            error => failure(reply::status(error), &error.to_string()),
        };
        reply::finish_refusal(&self.0, response)
    }
}
