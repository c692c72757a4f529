//! DUMB: Bearer tokens with refresh, users that manage each other, and a switch for sign-in.

use std::path::Path;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::backend::Users;
use super::layout::{Layout, SOCKETS};
use super::users_file::UsersFile;
use crate::api::wire::{Text, Unreadable, json_body};
use crate::config::{Allow, AppConfig, Rule};
use crate::dialects::fastapi::{self, Detail};
use crate::gate::{
    Area, BackendCredential, Call, Carrier, Dialect, Routes, SiteLayout, Visit, frontend,
    read_only_socket,
};
use crate::identity::RefreshRace;
use crate::identity::backends::UserStore;
use crate::identity::{AppManager, Credential, Door, Error, NewAccount, SignedIn, Switch, Tokens};
use crate::model::HOUR;
use crate::model::{Secret, SessionKind};
use crate::web::browser;

const DOOR: Door = Door {
    kind: SessionKind::ShortJwt,
    access_life: HOUR,
    // Its frontend refreshes from two places at once, and signs out if either is refused.
    refresh_race: RefreshRace::Answer,
    ..Door::PAGES
};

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
            .get("/provider", provider)
            .on(Method::PUT, "/provider", refuse_provider)
            .post("/oidc/test", refuse_provider)
            .get("/oidc/start", refuse_provider)
            .get("/oidc/callback", refuse_provider)
            .post("/oidc/exchange", refuse_provider);
        let routes = Routes::default()
            .with("/auth", &routes)
            .post("/integrations/authelia/link-dumb", refuse_provider)
            .wrong_method(fastapi::wrong_method);
        // Its frontend's own server takes the `/api` off.
        Routes::default().with("/api", &routes).with("", &routes)
    }

    fn rules(&self, app: &AppConfig) -> Vec<Rule> {
        let mut rules =
            frontend("/_nuxt/* /_fonts/* /assets/* /images/dumb-logo.png /login /setup");
        rules.extend(SOCKETS.map(|path| read_only_socket(app, path)));
        // Once `/api` is taken off, these are the routes that Doorward answers in DUMB's place.
        rules.extend(
            ["/apiauth/*", "/apiintegrations/*"].map(|path| Rule::new(path, &[], Allow::Nobody)),
        );
        // DUMB embeds its own API as a service, for the sake of its reference pages. No other route may be reached so.
        for service in ["/ui/dumb_api_service", "/service/ui/dumb_api_service"] {
            for page in ["/scalar", "/openapi.json"] {
                rules.push(Rule::new(
                    &format!("{service}{page}"),
                    &[Method::GET],
                    Allow::SignedIn,
                ));
            }
            rules.push(Rule::new(&format!("{service}/*"), &[], Allow::Nobody));
        }
        rules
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
        Some(DOOR)
    }

    fn hand_off(
        &self,
        call: &Call,
        signed_in: &SignedIn,
        headers: &mut HeaderMap,
    ) -> Vec<(&'static str, Secret)> {
        let tokens = call
            .identity()
            .tokens
            .issue(DOOR, &signed_in.account, &signed_in.session);
        call.hand_off_to_page_cookie(tokens.access.expose(), headers);
        vec![
            ("dumb_access_token", tokens.access),
            ("dumb_refresh_token", tokens.refresh),
            // Without it the frontend stores refreshed tokens elsewhere, and goes on using these.
            ("dumb_remember_me", "true".into()),
        ]
    }

    fn site_layout(&self) -> Option<&'static dyn SiteLayout> {
        Some(&Layout)
    }

    fn user_store(&self, source: &str, _: &AppConfig) -> Result<Box<dyn UserStore>, String> {
        Ok(Box::new(Users::at(source)?))
    }

    fn backend_credential(&self, credential: &Secret, headers: &HeaderMap) -> BackendCredential {
        if browser::is_websocket(headers) {
            BackendCredential::Query("token", credential.clone())
        } else {
            BackendCredential::Bearer(credential.clone())
        }
    }

    fn paths_with_query_credential(&self) -> &'static [&'static str] {
        &SOCKETS
    }

    fn withholds_backend_credential(&self, path: &str) -> bool {
        Layout.area(path) != Area::Api
    }

    fn handles_credentials(&self, _: &Method, path: &str) -> bool {
        path.strip_prefix("/api")
            .unwrap_or(path)
            .starts_with("/integrations/authelia/")
    }

    fn carried<'a>(
        &self,
        visit: &'a Visit,
        headers: &'a HeaderMap,
    ) -> Option<(Credential<'a>, Carrier)> {
        let query = visit
            .target
            .query()
            .filter(|_| browser::is_websocket(headers));
        let in_query = query.and_then(|query| {
            query
                .split('&')
                .find_map(|pair| pair.strip_prefix("token="))
        });
        let token = in_query
            .or_else(|| crate::web::authorization::bearer(headers.get("authorization")?))?;
        Some((Credential::AccessToken(token), Carrier::Header))
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        Refusal::from(if matches!(error, Error::SetupTokenNeeded) {
            Error::NoCredential
        } else {
            error
        })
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
    let (switch, has_users) = (
        call.identity()
            .app_switch
            .state(call.visit.app.name())
            .await?,
        !call.identity().setup.is_fresh().await?,
    );
    Ok(Json(json!({
        "enabled": has_users && switch.is_none(), "has_users": has_users, "setup_skipped": switch == Some(Switch::Skipped),
        "mode": "local", "local_login_enabled": true, "oidc_login_enabled": false, "oidc_provider_name": "",
    })))
}

async fn login(call: Call) -> Answer<Response> {
    let Credentials {
        username,
        password,
        code,
    } = json_body(&call.body)?;
    let code = code.as_deref().filter(|code| !code.is_empty());
    let signed_in = call
        .identity()
        .sign_in
        .with_password_and_code(&call.attempt(DOOR), &username, &password.secret(), code)
        .await?;
    Ok(enter(&call, &signed_in, json!({})))
}

async fn refresh(call: Call) -> Answer<Response> {
    #[derive(Deserialize)]
    struct Body {
        refresh_token: String,
    }
    let Body { refresh_token } = json_body(&call.body)?;
    let tokens = call
        .identity()
        .tokens
        .refresh(&call.attempt(DOOR), &refresh_token)
        .await?;
    Ok(pair(&call, &tokens, json!({})))
}

async fn verify(call: Call) -> Answer<Response> {
    #[derive(Deserialize)]
    struct Body {
        token: String,
    }
    let token = call
        .query("token")
        .map_or_else(|| json_body(&call.body).map(|Body { token }| token), Ok)?;
    match call
        .identity()
        .credentials
        .authenticate(call.visit.app.name(), Credential::AccessToken(&token))
        .await
    {
        Ok(grant) => {
            // The frontend asks this at each start, so a browser that has a token but no cookie gets one.
            let mut response =
                Json(json!({ "valid": true, "username": grant.caller.account.username }))
                    .into_response();
            call.set_page_cookie(&token, response.headers_mut());
            Ok(response)
        }
        Err(error) if error.is_outage() => Err(error.into()),
        Err(_) => Ok(Json(json!({ "valid": false, "username": null })).into_response()),
    }
}

async fn set_up(call: Call) -> Answer<Response> {
    let (identity, proof) = (call.identity(), call.setup_proof(None));
    identity.setup.may_set_up_first_user(&proof).await?;
    let Credentials {
        username, password, ..
    } = Credentials::of_new_user(&call)?;
    let (admin, _) = identity
        .setup
        .set_up(
            &proof,
            NewAccount::new(username.0, Some(password.secret())),
            &call.source(),
            (None, None),
        )
        .await?;
    identity.app_switch.switch_on(&call.source()).await?;
    Ok(enter(
        &call,
        &identity
            .issuer
            .sign_in_proven(admin, &call.attempt(DOOR))
            .await?,
        json!({ "message": "User created successfully" }),
    ))
}

async fn skip_setup(call: Call) -> Answer {
    let proof = call.setup_proof(None);
    call.identity().setup.may_set_up_first_user(&proof).await?;
    require_open_backend(&call).await?;
    call.identity()
        .app_switch
        .skip_setup(&proof, &call.source())
        .await?;
    message("Setup skipped, authentication disabled")
}

async fn enable(call: Call) -> Answer {
    if !call.gate.stands_open(&call.visit.app, true).await? {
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

/// Strangers get no credential, so switching sign-in off would let nobody in while DUMB asks for one itself.
async fn require_open_backend(call: &Call) -> Result<(), Error> {
    let Some(source) = &call.visit.app.config.backend else {
        return Ok(());
    };
    if UsersFile::read(Path::new(source.expose()))
        .await?
        .is_auth_enabled()
    {
        return Err(Error::Impossible(
            r#"DUMB's own check is on, and would refuse everyone. Set "enabled": false in its users.json first."#,
        ));
    }
    Ok(())
}

async fn provider(call: Call) -> Answer {
    call.gate.authorize(&call.visit, &call.headers).await?;
    Ok(Json(
        json!({ "mode": "local", "oidc": { "client_secret_configured": false } }),
    ))
}

async fn refuse_provider(call: Call) -> Answer {
    call.gate.authorize(&call.visit, &call.headers).await?;
    let directions = "Doorward signs people in to this app. Set up single sign-on at /_doorward/admin/providers.";
    Err(Error::Impossible(directions).into())
}

async fn users(call: Call) -> Answer {
    let accounts = call
        .identity()
        .app_accounts
        .list(&manager(&call).await?)
        .await?;
    let users: Vec<_> = accounts
        .iter()
        .map(|it| json!({ "username": it.username, "disabled": it.disabled }))
        .collect();
    Ok(Json(json!({ "users": users })))
}

async fn add_user(call: Call) -> Answer {
    let manager = manager(&call).await?;
    let Credentials {
        username, password, ..
    } = Credentials::of_new_user(&call)?;
    let account = call
        .identity()
        .app_accounts
        .add(&manager, &username, password.secret())
        .await?;
    Ok(Json(
        json!({ "message": "User created successfully", "username": account.username, "disabled": false }),
    ))
}

async fn change_user(call: Call) -> Answer {
    #[derive(Deserialize)]
    struct Body {
        disabled: bool,
    }
    let manager = manager(&call).await?;
    let Body { disabled } = json_body(&call.body)?;
    let account = call
        .identity()
        .app_accounts
        .set_disabled(&manager, &call.parameter, disabled)
        .await?;
    Ok(Json(
        json!({ "message": "User updated successfully", "username": account.username, "disabled": disabled }),
    ))
}

async fn delete_user(call: Call) -> Answer {
    call.identity()
        .app_accounts
        .delete(&manager(&call).await?, &call.parameter)
        .await?;
    message("User deleted successfully")
}

async fn manager(call: &Call) -> Result<AppManager<'_>, Error> {
    call.identity()
        .app_switch
        .manager(
            &call.visit.app.config,
            call.by_dialect(SessionKind::ShortJwt).await,
            call.is_local(),
            call.source(),
        )
        .await
}

fn enter(call: &Call, signed_in: &SignedIn, besides: Value) -> Response {
    let tokens = call
        .identity()
        .tokens
        .issue(DOOR, &signed_in.account, &signed_in.session);
    let mut response = pair(call, &tokens, besides);
    call.mark_device(signed_in, response.headers_mut());
    response
}

fn pair(call: &Call, tokens: &Tokens, mut body: Value) -> Response {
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
