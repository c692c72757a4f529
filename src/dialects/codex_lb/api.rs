//! The auth routes that Codex-LB's frontend calls: one shared password, with optional TOTP.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::Method;
use serde::Deserialize;
use serde_json::json;

use super::door::{CODES, password_door};
use super::refusal::{Answer, Refusal};
use super::{cookie, settings};
use crate::api::wire::{Text, json_body};
use crate::config::AppConfig;
use crate::gate::{Call, Routes};
use crate::identity::{AddressLimit, EndSessions, Error, Me, SignedIn, Step};
use crate::model::{Secret, SessionKind, qr_png};

pub(super) fn routes(app: &AppConfig) -> Routes {
    let routes = Routes::default()
        .get("/session", session)
        .post("/password/setup", set_password)
        .post("/password/login", login)
        .post("/password/change", change_password)
        .on(Method::DELETE, "/password", remove_password)
        .post("/totp/setup/start", begin_totp)
        .post("/totp/setup/confirm", enable_totp)
        .post("/totp/verify", verify_totp)
        .post("/totp/disable", disable_totp)
        .post("/guest/login", refuse_guests)
        .post("/guest/password", refuse_guests)
        .on(Method::DELETE, "/guest/password", refuse_guests)
        .post("/logout", logout);
    let routes = Routes::default().with("/api/dashboard-auth", &routes);
    if app.upstream.is_none() {
        // Doorward could not pass the other settings on.
        return routes;
    }
    routes
        .get("/api/settings", settings::show)
        .on(Method::PUT, "/api/settings", settings::save)
}

/// The fields of the requests to all of these routes.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Body {
    password: Option<Text<0, 1024>>,
    #[serde(alias = "current_password")]
    current_password: Option<Text<0, 1024>>,
    #[serde(alias = "new_password")]
    new_password: Option<Text<0, 1024>>,
    #[serde(alias = "bootstrap_token")]
    bootstrap_token: Option<String>,
    #[serde(alias = "setup_token")]
    setup_token: Option<Secret>,
    secret: Option<Secret>,
    code: Option<Text<0, 32>>,
}

/// How far the caller has come.
#[derive(Clone, Copy, Default)]
struct Progress {
    password_verified: bool,
    code_verified: bool,
    /// May use the dashboard.
    authenticated: bool,
}

async fn session(call: Call) -> Answer {
    let progress = progress(&call).await?;
    state_reply(&call, progress).await
}

async fn progress(call: &Call) -> Result<Progress, Error> {
    let app = &call.visit.app;
    if let Some(me) = call.signed_in().await?
        && app.has_member(me.caller())
    {
        let session = me.caller().session();
        let password_verified = session.is_some_and(|session| session.kind == SessionKind::Sealed);
        return Ok(Progress {
            password_verified,
            code_verified: password_verified && me.caller().two_factor(),
            authenticated: true,
        });
    }
    let identified = call.gate.identify(&call.visit, &call.headers).await;
    let password_verified = matches!(identified, Err(Error::CodeOwed));
    let is_open = call.gate.is_open(app, call.is_local()).await?;
    Ok(Progress {
        password_verified,
        code_verified: false,
        authenticated: is_open,
    })
}

async fn set_password(call: Call) -> Answer {
    let identity = call.identity();
    let body = read_body(&call)?;
    let proof = call.setup_proof(body.bootstrap_token);
    let password = required("password", body.password)?.secret();
    let account = identity
        .shared_passwords
        .set(&call.visit.app.config, &proof, &password, &call.source())
        .await?;
    let door = password_door(&call).await?;
    let signed_in = identity
        .issuer
        .sign_in_proven(account, &call.attempt(door))
        .await?;
    signed_in_reply(&call, &signed_in).await
}

async fn login(call: Call) -> Answer {
    let body = read_body(&call)?;
    let password = required("password", body.password)?.secret();
    let door = password_door(&call).await?;
    let passwords = &call.identity().shared_passwords;
    match passwords.sign_in(&call.attempt(door), &password).await? {
        Step::Done(signed_in) => signed_in_reply(&call, &signed_in).await,
        Step::SecondFactor(pending) => {
            let progress = Progress {
                password_verified: true,
                ..Progress::default()
            };
            let response = state_reply(&call, progress).await?;
            Ok(cookie::set(&call, response, &pending, door.lifetime))
        }
    }
}

async fn change_password(call: Call) -> Answer {
    let identity = call.identity();
    let me = shared_password_caller(&call).await?;
    let body = read_body(&call)?;
    let current = required("currentPassword", body.current_password)?;
    let new = required("newPassword", body.new_password)?;
    let me = identity
        .confirmation
        .by_password(me, &current.secret(), AddressLimit::SharedPassword)
        .await?;
    identity
        .profile
        .change_password(&me, &new.secret(), EndSessions::AllButThisOne)
        .await?;
    Ok(done())
}

async fn remove_password(call: Call) -> Answer {
    let identity = call.identity();
    let me = shared_password_caller(&call).await?;
    let body = read_body(&call)?;
    let password = required("password", body.password)?.secret();
    let confirmed = identity
        .confirmation
        .by_password(me, &password, AddressLimit::SharedPassword)
        .await?;
    identity.shared_passwords.remove(&confirmed).await?;
    Ok(cookie::remove(&call, done()))
}

async fn begin_totp(call: Call) -> Answer {
    let me = shared_password_caller(&call).await?;
    require_no_totp(&me)?;
    let enrolment = call.identity().totp.begin(&me).await?;
    let uri = enrolment.uri("codex-lb", "dashboard");
    let image = qr_png(&uri);
    let body = json!({
        "secret": enrolment.secret.expose(),
        "setupToken": enrolment.secret.digest().to_hex(),
        "otpauthUri": uri,
        "qrCodeDataUrl": image,
        "qrSvgDataUri": image,
    });
    Ok(Json(body).into_response())
}

async fn enable_totp(call: Call) -> Answer {
    let totp = &call.identity().totp;
    let me = shared_password_caller(&call).await?;
    require_no_totp(&me)?;
    let body = read_body(&call)?;
    let code = required("code", body.code)?;
    let secret = totp.enrolment(&me).await?.secret;
    let setup_token = Secret::from(secret.digest().to_hex());
    if body.setup_token != Some(setup_token) && body.secret != Some(secret) {
        let why = "The setup token is not that of the latest setup. Start again.";
        return Err(Error::invalid("setupToken", why).into());
    }
    totp.enable(&me, &code, EndSessions::AllButThisOne).await?;
    Ok(done())
}

/// Finishes a pending sign-in, or checks the code of a caller who is signed in already.
async fn verify_totp(call: Call) -> Answer {
    let me = match shared_password_caller(&call).await {
        Err(Error::CodeOwed) => return finish_sign_in(&call).await,
        found => found?,
    };
    require_totp(&me)?;
    let code = required("code", read_body(&call)?.code)?;
    let confirmation = &call.identity().confirmation;
    confirmation.check_code(&me, &code, CODES.limit).await?;
    session(call).await
}

async fn finish_sign_in(call: &Call) -> Answer {
    let pending = cookie::unseal(call).unwrap_or_default();
    let attempt = call.attempt(CODES);
    let code = required("code", read_body(call)?.code)?;
    let second_step = &call.identity().second_step;
    let signed_in = second_step
        .with_code(&attempt, pending.expose(), &code)
        .await?;
    signed_in_reply(call, &signed_in).await
}

async fn disable_totp(call: Call) -> Answer {
    let identity = call.identity();
    let me = shared_password_caller(&call).await?;
    require_totp(&me)?;
    if let Some(code) = read_body(&call)?.code {
        identity
            .confirmation
            .check_code(&me, &code, CODES.limit)
            .await?;
    }
    identity
        .totp
        .disable(&me.confirmed_by_code(), EndSessions::AllButThisOne)
        .await?;
    Ok(done())
}

async fn logout(call: Call) -> Answer {
    call.refuse_other_origins()?;
    if let Some(pending) = cookie::unseal(&call) {
        call.identity().pending.abandon(&pending).await?;
    }
    call.sign_out().await?;
    Ok(cookie::remove(&call, done()))
}

async fn refuse_guests(_: Call) -> Refusal {
    Refusal(settings::NO_GUESTS)
}

/// The caller, who must have signed in with the shared password, and may write in the app.
async fn shared_password_caller(call: &Call) -> Result<Me, Error> {
    let error = match call.caller_with_session(SessionKind::Sealed).await {
        Ok(me) => {
            me.require_write_tick(call.visit.app.name())?;
            return Ok(me);
        }
        Err(error) => error,
    };
    if matches!(error, Error::NoCredential | Error::BadCredential) {
        let passwords = &call.identity().shared_passwords;
        if passwords.account(call.visit.app.name()).await?.is_none() {
            return Err(Error::NotFound("password"));
        }
    }
    if matches!(error, Error::NoCredential) && call.signed_in().await?.is_some() {
        return Err(Error::Forbidden(
            "This is about the shared password, so sign in with that first. Your own account is at \
             /_doorward/.",
        ));
    }
    Err(error.into_ended_session())
}

fn require_totp(me: &Me) -> Result<(), Error> {
    if me.account().totp_secret.is_none() {
        return Err(Error::NotFound("authenticator"));
    }
    Ok(())
}

fn require_no_totp(me: &Me) -> Result<(), Error> {
    if me.account().totp_secret.is_some() {
        return Err(Error::Conflict("TOTP is set up already."));
    }
    Ok(())
}

async fn signed_in_reply(call: &Call, signed_in: &SignedIn) -> Answer {
    let session = &signed_in.session;
    let progress = Progress {
        password_verified: true,
        code_verified: session.two_factor,
        authenticated: true,
    };
    let response = state_reply(call, progress).await?;
    let life = session.created_at.until(session.expires_at);
    Ok(cookie::set(call, response, &signed_in.secret, life))
}

/// The published fields, and those that the frontend reads.
async fn state_reply(call: &Call, progress: Progress) -> Answer {
    let Progress {
        password_verified,
        code_verified,
        authenticated,
    } = progress;
    let passwords = &call.identity().shared_passwords;
    let account = passwords.account(call.visit.app.name()).await?;
    let has_password = account.is_some();
    let has_totp = account.is_some_and(|account| account.has_second_factor());
    let needs_token = !has_password && !call.is_local();
    let state = json!({
        "isPasswordConfigured": has_password,
        "isPasswordVerified": password_verified,
        "isTotpConfigured": has_totp,
        "isTotpVerified": code_verified && has_totp,
        "isTotpRequiredOnLogin": has_totp,
        "authenticated": authenticated,
        "passwordRequired": has_password,
        "totpConfigured": has_totp,
        "totpRequiredOnLogin": password_verified && !authenticated,
        "passwordSessionActive": password_verified && authenticated,
        "bootstrapRequired": !has_password && !authenticated,
        "bootstrapTokenConfigured": needs_token,
    });
    Ok(Json(state).into_response())
}

fn read_body(call: &Call) -> Result<Body, Error> {
    call.refuse_other_origins()?;
    json_body(&call.body).map_err(|unreadable| Error::invalid("body", unreadable.to_string()))
}

fn required<T>(field: &'static str, given: Option<T>) -> Result<T, Error> {
    given.ok_or_else(|| Error::invalid(field, format!("{field} is required.")))
}

fn done() -> Response {
    Json(json!({ "status": "ok" })).into_response()
}
