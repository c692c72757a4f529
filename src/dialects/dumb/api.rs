//! DUMB: Bearer tokens with refresh, users that manage each other, and a switch for sign-in.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::api::wire::{Text, Unreadable, json_body};
use crate::config::{AppConfig, Rule};
use crate::dialects::fastapi::{self, Detail};
use crate::gate::{Call, Carrier, Dialect, Routes, Visit, browser, frontend};
use crate::identity::{Credential, Door, Error, NewAccount, SignedIn, Steward, Switch, Tokens};
use crate::model::{Secret, SessionKind};

pub(in crate::dialects) struct Dumb;

struct Refusal(Detail);

type Answer<T = Json<Value>> = Result<T, Refusal>;

impl Dialect for Dumb {
    fn routes(&self, _: &AppConfig) -> Routes {
        let routes = Routes::default()
            .get("/status", status)
            .post("/login", login)
            .post("/refresh", refresh)
            .post("/verify", verify)
            .post("/setup", set_up)
            .post("/skip-setup", skip_setup)
            .post("/enable", enable)
            .post("/disable", disable)
            .get("/users", users)
            .post("/users", add_user)
            .on(Method::PUT, "/users/{name}", change_user)
            .on(Method::DELETE, "/users/{name}", delete_user)
            .wrong_method(fastapi::wrong_method);
        // Its frontend's own server takes the `/api` off.
        Routes::default().with("/api/auth", &routes).with("/auth", &routes)
    }

    fn rules(&self, _: &AppConfig) -> Vec<Rule> {
        frontend("/_nuxt/* /_fonts/* /assets/* /login /setup")
    }

    fn is_open_before_setup(&self) -> bool {
        true
    }

    fn can_switch_off(&self) -> bool {
        true
    }

    fn closes_sockets(&self) -> bool {
        true
    }

    fn frontend_door(&self, _: &AppConfig) -> Option<Door> {
        Some(Door::DUMB)
    }

    fn hand_off(&self, call: &Call, signed_in: &SignedIn, _: &mut HeaderMap) -> Vec<(&'static str, Secret)> {
        let tokens = call.identity().tokens(Door::DUMB, &signed_in.account, &signed_in.session);
        vec![("dumb_access_token", tokens.access), ("dumb_refresh_token", tokens.refresh)]
    }

    fn carried<'a>(&self, visit: &'a Visit, headers: &'a HeaderMap) -> Option<(Credential<'a>, Carrier)> {
        let query = visit.target.query().filter(|_| browser::is_websocket(headers));
        let in_query = query.and_then(|query| query.split('&').find_map(|pair| pair.strip_prefix("token=")));
        let token = in_query.or_else(|| crate::gate::bearer(headers.get("authorization")?))?;
        Some((Credential::AccessToken(token), Carrier::Header))
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        Refusal::from(if matches!(error, Error::SetupTokenNeeded) { Error::NoCredential } else { error })
            .into_response()
    }
}

#[derive(Deserialize)]
struct Credentials {
    username: Text<0, 254>,
    password: Text<0, 1024>,
    code: Option<Text<0, 32>>,
}

impl Credentials {
    fn of_new_user(call: &Call) -> Answer<Self> {
        let given: Self = json_body(&call.body)?;
        match given.username.trim().chars().count() {
            3.. => Ok(given),
            _ => Err(Error::invalid("username", "Username must be at least 3 characters").into()),
        }
    }
}

async fn status(call: Call) -> Answer {
    let (switch, has_users) =
        (call.identity().switch(call.visit.app.name()).await?, !call.identity().is_fresh().await?);
    Ok(Json(json!({
        "enabled": has_users && switch.is_none(), "has_users": has_users, "setup_skipped": switch == Some(Switch::Skipped),
        "mode": "local", "local_login_enabled": true, "oidc_login_enabled": false, "oidc_provider_name": "",
    })))
}

async fn login(call: Call) -> Answer<Response> {
    let Credentials { username, password, code } = json_body(&call.body)?;
    let code = code.as_deref().filter(|code| !code.is_empty());
    let signed_in =
        call.identity().sign_in_at_once(&call.attempt(Door::DUMB), &username, &password.secret(), code).await?;
    Ok(enter(&call, &signed_in, json!({})))
}

async fn refresh(call: Call) -> Answer {
    #[derive(Deserialize)]
    struct Body {
        refresh_token: String,
    }
    let Body { refresh_token } = json_body(&call.body)?;
    Ok(pair(&call.identity().refresh(&call.attempt(Door::DUMB), &refresh_token).await?, json!({})))
}

async fn verify(call: Call) -> Answer {
    #[derive(Deserialize)]
    struct Body {
        token: String,
    }
    let token = call.query("token").map_or_else(|| json_body(&call.body).map(|Body { token }| token), Ok)?;
    match call.identity().authenticate(call.visit.app.name(), Credential::AccessToken(&token)).await {
        Ok(grant) => Ok(Json(json!({ "valid": true, "username": grant.caller.account.username }))),
        Err(error) if error.is_outage() => Err(error.into()),
        Err(_) => Ok(Json(json!({ "valid": false, "username": null }))),
    }
}

async fn set_up(call: Call) -> Answer<Response> {
    let (identity, proof) = (call.identity(), call.setup_proof(None));
    identity.may_set_up_first_user(&proof).await?;
    let Credentials { username, password, .. } = Credentials::of_new_user(&call)?;
    let (admin, _) = identity
        .set_up(&proof, NewAccount::new(username.0, Some(password.secret())), &call.source(), (None, None))
        .await?;
    identity.switch_on(&call.source()).await?;
    Ok(enter(
        &call,
        &identity.enter(admin, &call.attempt(Door::DUMB)).await?,
        json!({ "message": "User created successfully" }),
    ))
}

async fn skip_setup(call: Call) -> Answer {
    call.identity().skip_setup(&call.setup_proof(None), &call.source()).await?;
    message("Setup skipped, authentication disabled")
}

async fn enable(call: Call) -> Answer {
    if !call.gate.stands_open(&call.visit.app, true).await? {
        steward(&call).await?;
    }
    call.identity().switch_on(&call.source()).await?;
    message("Authentication enabled")
}

async fn disable(call: Call) -> Answer {
    call.identity().switch_off(&steward(&call).await?).await?;
    message("Authentication disabled")
}

async fn users(call: Call) -> Answer {
    let accounts = call.identity().app_accounts(&steward(&call).await?).await?;
    let users: Vec<_> = accounts.iter().map(|it| json!({ "username": it.username, "disabled": it.disabled })).collect();
    Ok(Json(json!({ "users": users })))
}

async fn add_user(call: Call) -> Answer {
    let steward = steward(&call).await?;
    let Credentials { username, password, .. } = Credentials::of_new_user(&call)?;
    let account = call.identity().add_app_account(&steward, &username, password.secret()).await?;
    Ok(Json(json!({ "message": "User created successfully", "username": account.username, "disabled": false })))
}

async fn change_user(call: Call) -> Answer {
    #[derive(Deserialize)]
    struct Body {
        disabled: bool,
    }
    let steward = steward(&call).await?;
    let Body { disabled } = json_body(&call.body)?;
    let account = call.identity().set_app_account_disabled(&steward, &call.parameter, disabled).await?;
    Ok(Json(json!({ "message": "User updated successfully", "username": account.username, "disabled": disabled })))
}

async fn delete_user(call: Call) -> Answer {
    call.identity().delete_app_account(&steward(&call).await?, &call.parameter).await?;
    message("User deleted successfully")
}

async fn steward(call: &Call) -> Result<Steward<'_>, Error> {
    call.identity()
        .steward(&call.visit.app.config, call.by_dialect(SessionKind::Dumb).await, call.is_local(), call.source())
        .await
}

fn enter(call: &Call, signed_in: &SignedIn, besides: Value) -> Response {
    let mut response =
        pair(&call.identity().tokens(Door::DUMB, &signed_in.account, &signed_in.session), besides).into_response();
    call.mark_device(signed_in, response.headers_mut());
    response
}

fn pair(tokens: &Tokens, mut body: Value) -> Json<Value> {
    body["access_token"] = tokens.access.expose().into();
    body["refresh_token"] = tokens.refresh.expose().into();
    body["token_type"] = "bearer".into();
    Json(body)
}

fn message(text: &str) -> Answer {
    Ok(Json(json!({ "message": text })))
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let (status, text) = match error {
            Error::WrongCredentials => (StatusCode::UNAUTHORIZED, "Incorrect username or password"),
            Error::NoCredential => (StatusCode::UNAUTHORIZED, "Authentication required"),
            Error::BadCredential => (StatusCode::UNAUTHORIZED, "Invalid or expired token"),
            Error::Expired => (StatusCode::UNAUTHORIZED, "Token expired"),
            Error::Disabled => (StatusCode::FORBIDDEN, "User account is disabled"),
            Error::SetupClosed => (StatusCode::BAD_REQUEST, "Users already exist"),
            Error::Taken(_) => (StatusCode::BAD_REQUEST, "Username already exists"),
            Error::NotFound("user") => (StatusCode::NOT_FOUND, "User not found"),
            _ => return Self(error.into()),
        };
        Self(Detail::worded(status, error, text))
    }
}

impl From<Unreadable> for Refusal {
    fn from(unreadable: Unreadable) -> Self {
        Self(unreadable.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        self.0.into_response()
    }
}
