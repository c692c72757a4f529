//! The auth routes that DUMB's frontend calls: tokens with refresh, users that manage each other,
//! and a switch for sign-in.

use std::path::Path;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::refusal::Refusal;
use super::users_file::UsersFile;
use crate::api::wire::{Text, json_body};
use crate::dialects::fastapi;
use crate::gate::{Call, Routes};
use crate::identity::{
    AppManager, Credential, Door, Error, FirstOrganization, NewAccount, RefreshRace, SignedIn,
    Tokens,
};
use crate::model::{HOUR, SessionKind, Switch};

pub(super) const DOOR: Door = Door {
    kind: SessionKind::ShortJwt,
    access_life: HOUR,
    // Its frontend refreshes from two places at once, and signs out if either is refused.
    refresh_race: RefreshRace::Answer,
    ..Door::PAGES
};

type Answer<T = Json<Value>> = Result<T, Refusal>;

pub(super) fn routes() -> Routes {
    let auth = Routes::default()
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
        .get("/provider", provider)
        .on(Method::PUT, "/provider", refuse_provider)
        .post("/oidc/test", refuse_provider)
        .get("/oidc/start", refuse_provider)
        .get("/oidc/callback", refuse_provider)
        .post("/oidc/exchange", refuse_provider);
    let routes = Routes::default()
        .with("/auth", &auth)
        .post("/integrations/authelia/link-dumb", refuse_provider)
        .wrong_method(fastapi::wrong_method);
    // Its frontend's own server takes the `/api` off.
    Routes::default().with("/api", &routes).with("", &routes)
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
        if given.username.trim().chars().count() < 3 {
            let why = "Username must be at least 3 characters";
            return Err(Error::invalid("username", why).into());
        }
        Ok(given)
    }
}

async fn status(call: Call) -> Answer {
    let identity = call.identity();
    let switch = identity.app_switch.state(call.visit.app.name()).await?;
    let has_users = !identity.setup.is_fresh().await?;
    Ok(Json(json!({
        "enabled": has_users && switch.is_none(),
        "has_users": has_users,
        "setup_skipped": switch == Some(Switch::Skipped),
        "mode": "local",
        "local_login_enabled": true,
        "oidc_login_enabled": false,
        "oidc_provider_name": "",
    })))
}

async fn login(call: Call) -> Answer<Response> {
    let identity = call.identity();
    let Credentials {
        username,
        password,
        code,
    } = json_body(&call.body)?;
    let code = code.as_deref().filter(|code| !code.is_empty());
    let signed_in = identity
        .sign_in
        .with_password_and_code(&call.attempt(DOOR), &username, &password.secret(), code)
        .await?;
    Ok(signed_in_reply(&call, &signed_in, json!({})))
}

async fn refresh(call: Call) -> Answer<Response> {
    #[derive(Deserialize)]
    struct Body {
        refresh_token: String,
    }
    let identity = call.identity();
    let Body { refresh_token } = json_body(&call.body)?;
    let tokens = identity
        .tokens
        .refresh(&call.attempt(DOOR), &refresh_token)
        .await?;
    Ok(tokens_reply(&call, &tokens, json!({})))
}

async fn verify(call: Call) -> Answer<Response> {
    #[derive(Deserialize)]
    struct Body {
        token: String,
    }
    let token = match call.query("token") {
        Some(token) => token,
        None => json_body::<Body>(&call.body)?.token,
    };
    let credential = Credential::AccessToken(&token);
    match call.gate.authenticate(&call.visit, credential).await {
        Ok(grant) => {
            let body = json!({ "valid": true, "username": grant.caller.account.username });
            let mut response = Json(body).into_response();
            // The frontend asks this at each start, so a browser that has a token but no cookie
            // gets one.
            call.set_page_cookie(&token, response.headers_mut());
            Ok(response)
        }
        Err(error) if error.is_outage() => Err(error.into()),
        Err(_) => Ok(Json(json!({ "valid": false, "username": null })).into_response()),
    }
}

async fn set_up(call: Call) -> Answer<Response> {
    let identity = call.identity();
    let proof = call.setup_proof(None);
    identity.setup.may_set_up_first_user(&proof).await?;

    let given = Credentials::of_new_user(&call)?;
    let new = NewAccount::new(given.username.0, Some(given.password.secret()));
    let (admin, _) = identity
        .setup
        .set_up(&proof, new, &call.source(), FirstOrganization::default())
        .await?;
    identity.app_switch.switch_on(&call.source()).await?;

    let attempt = call.attempt(DOOR);
    let signed_in = identity.issuer.sign_in_proven(admin, &attempt).await?;
    let fields = json!({ "message": "User created successfully" });
    Ok(signed_in_reply(&call, &signed_in, fields))
}

async fn skip_setup(call: Call) -> Answer {
    let identity = call.identity();
    let proof = call.setup_proof(None);
    identity.setup.may_set_up_first_user(&proof).await?;
    require_open_backend(&call).await?;
    identity
        .app_switch
        .skip_setup(&proof, &call.source())
        .await?;
    message("Setup skipped, authentication disabled")
}

async fn enable(call: Call) -> Answer {
    // Switching sign-in on opens nothing, so each caller counts as local here.
    let is_local = true;
    if !call.gate.is_open(&call.visit.app, is_local).await? {
        manager(&call).await?;
    }
    call.identity().app_switch.switch_on(&call.source()).await?;
    message("Authentication enabled")
}

async fn disable(call: Call) -> Answer {
    let manager = manager(&call).await?;
    require_open_backend(&call).await?;
    call.identity().app_switch.switch_off(&manager).await?;
    message("Authentication disabled")
}

/// Strangers get no credential, so switching sign-in off would let nobody in while DUMB asks for
/// one itself.
async fn require_open_backend(call: &Call) -> Result<(), Error> {
    let Some(source) = &call.visit.app.config.backend else {
        return Ok(());
    };
    let file = UsersFile::read(Path::new(source.expose())).await?;
    if file.is_auth_enabled() {
        return Err(Error::Impossible(
            "DUMB's own check is on, and would refuse everyone. Set \"enabled\": false in its \
             users.json first.",
        ));
    }
    Ok(())
}

async fn provider(call: Call) -> Answer {
    call.gate.authorize(&call.visit, &call.headers).await?;
    let body = json!({ "mode": "local", "oidc": { "client_secret_configured": false } });
    Ok(Json(body))
}

async fn refuse_provider(call: Call) -> Answer {
    call.gate.authorize(&call.visit, &call.headers).await?;
    let directions = "Doorward signs people in to this app. Set up single sign-on at \
                      /_doorward/admin/providers.";
    Err(Error::Impossible(directions).into())
}

async fn users(call: Call) -> Answer {
    let manager = manager(&call).await?;
    let accounts = call.identity().app_accounts.list(&manager).await?;
    let users: Vec<_> = accounts
        .iter()
        .map(|account| json!({ "username": account.username, "disabled": account.disabled }))
        .collect();
    Ok(Json(json!({ "users": users })))
}

async fn add_user(call: Call) -> Answer {
    let identity = call.identity();
    let manager = manager(&call).await?;
    let Credentials {
        username, password, ..
    } = Credentials::of_new_user(&call)?;
    let account = identity
        .app_accounts
        .add(&manager, &username, password.secret())
        .await?;
    Ok(Json(json!({
        "message": "User created successfully",
        "username": account.username,
        "disabled": false,
    })))
}

async fn change_user(call: Call) -> Answer {
    #[derive(Deserialize)]
    struct Body {
        disabled: bool,
    }
    let identity = call.identity();
    let manager = manager(&call).await?;
    let Body { disabled } = json_body(&call.body)?;
    let account = identity
        .app_accounts
        .set_disabled(&manager, &call.parameter, disabled)
        .await?;
    Ok(Json(json!({
        "message": "User updated successfully",
        "username": account.username,
        "disabled": disabled,
    })))
}

async fn delete_user(call: Call) -> Answer {
    let manager = manager(&call).await?;
    let accounts = &call.identity().app_accounts;
    accounts.delete(&manager, &call.parameter).await?;
    message("User deleted successfully")
}

/// Proof that the caller may manage this app's users and its sign-in switch.
async fn manager(call: &Call) -> Result<AppManager<'_>, Error> {
    let caller = call.caller_with_session(SessionKind::ShortJwt).await;
    let app = &call.visit.app.config;
    let app_switch = &call.identity().app_switch;
    app_switch
        .manager(app, caller, call.is_local(), call.source())
        .await
}

fn signed_in_reply(call: &Call, signed_in: &SignedIn, other_fields: Value) -> Response {
    let identity = call.identity();
    let tokens = identity
        .tokens
        .issue(DOOR, &signed_in.account, &signed_in.session);
    let mut response = tokens_reply(call, &tokens, other_fields);
    call.mark_device(signed_in, response.headers_mut());
    response
}

fn tokens_reply(call: &Call, tokens: &Tokens, mut body: Value) -> Response {
    body["access_token"] = tokens.access.expose().into();
    body["refresh_token"] = tokens.refresh.expose().into();
    body["token_type"] = "bearer".into();
    let mut response = Json(body).into_response();
    call.set_page_cookie(tokens.access.expose(), response.headers_mut());
    response
}

fn message(text: &str) -> Answer {
    Ok(Json(json!({ "message": text })))
}
