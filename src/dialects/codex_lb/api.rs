//! Codex-LB: one shared password with optional TOTP, and a sealed cookie.
//!
//! Between the password and its code, the cookie holds the pending sign-in instead of a session.

use std::time::Duration;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::door::{CODES, password_door};
use super::refusal::{Answer, Refusal, failure};
use super::settings;
use crate::api::wire::{Text, json_body};
use crate::config::{AppConfig, Rule};
use crate::gate::{Call, Carrier, Dialect, Routes, Visit, frontend};
use crate::identity::EndSessions;
use crate::identity::{AddressLimit, Credential, Error, Me, SignedIn, Step};
use crate::model::{Secret, SessionKind, qr_png};
use crate::web::cookies::{self, Cookie};

const COOKIES: [&str; 2] = ["dashboard_session", "codex_lb_dashboard_session"];

pub(in crate::dialects) struct CodexLb;

impl Dialect for CodexLb {
    fn routes(&self, app: &AppConfig) -> Routes {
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

    fn rules(&self, _: &AppConfig) -> Vec<Rule> {
        frontend(
            "/assets/* /fonts/* /dashboard /accounts /apis /settings /reports /automations /firewall",
        )
    }

    fn sign_in_page(&self, _: &Error) -> &'static str {
        "/"
    }

    fn is_open_before_setup(&self) -> bool {
        true
    }

    fn can_switch_off(&self) -> bool {
        true
    }

    fn cookies(&self) -> &'static [&'static str] {
        &COOKIES
    }

    fn carried<'a>(
        &self,
        _: &'a Visit,
        headers: &'a HeaderMap,
    ) -> Option<(Credential<'a>, Carrier)> {
        Some((Credential::Sealed(cookie(headers)?), Carrier::Cookie))
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        match error {
            Error::SetupTokenNeeded => failure(
                StatusCode::UNAUTHORIZED,
                "bootstrap_required",
                "Set the dashboard password first.",
            ),
            error => Refusal(error.into_ended_session()).into_response(),
        }
    }
}

/// The fields of all its requests.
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
    password: bool,
    code: bool,
    /// May use the dashboard.
    authenticated: bool,
}

async fn session(call: Call) -> Answer {
    let progress = match call.signed_in().await? {
        Some(me) if call.visit.app.counts_in(me.caller()) => {
            let password = me
                .caller()
                .session()
                .is_some_and(|session| session.kind == SessionKind::Sealed);
            Progress {
                password,
                code: password && me.caller().two_factor(),
                authenticated: true,
            }
        }
        _ => {
            let password = matches!(
                call.gate.identify(&call.visit, &call.headers).await,
                Err(Error::CodeOwed)
            );
            Progress {
                password,
                code: false,
                authenticated: call
                    .gate
                    .stands_open(&call.visit.app, call.is_local())
                    .await?,
            }
        }
    };
    state(&call, progress).await
}

async fn set_password(call: Call) -> Answer {
    let body = body(&call)?;
    let (proof, password) = (
        call.setup_proof(body.bootstrap_token),
        needed("password", body.password)?.secret(),
    );
    let account = call
        .identity()
        .shared_passwords
        .set(&call.visit.app.config, &proof, &password, &call.source())
        .await?;
    let door = password_door(&call).await?;
    let signed_in = call
        .identity()
        .issuer
        .sign_in_proven(account, &call.attempt(door))
        .await?;
    enter(&call, &signed_in).await
}

async fn login(call: Call) -> Answer {
    let password = needed("password", body(&call)?.password)?.secret();
    let door = password_door(&call).await?;
    match call
        .identity()
        .shared_passwords
        .sign_in(&call.attempt(door), &password)
        .await?
    {
        Step::Done(signed_in) => enter(&call, &signed_in).await,
        Step::SecondFactor(pending) => {
            let response = state(
                &call,
                Progress {
                    password: true,
                    ..Progress::default()
                },
            )
            .await?;
            Ok(with_cookie(&call, response, &pending, door.lifetime))
        }
    }
}

async fn change_password(call: Call) -> Answer {
    let (me, body) = (holder(&call).await?, body(&call)?);
    let (current, new) = (
        needed("currentPassword", body.current_password)?,
        needed("newPassword", body.new_password)?,
    );
    let me = call
        .identity()
        .confirmation
        .by_password(me, &current.secret(), AddressLimit::SharedPassword)
        .await?;
    call.identity()
        .profile
        .change_password(&me, &new.secret(), EndSessions::AllButThisOne)
        .await?;
    Ok(done())
}

async fn remove_password(call: Call) -> Answer {
    let (me, password) = (
        holder(&call).await?,
        needed("password", body(&call)?.password)?,
    );
    call.identity()
        .shared_passwords
        .remove(
            &call
                .identity()
                .confirmation
                .by_password(me, &password.secret(), AddressLimit::SharedPassword)
                .await?,
        )
        .await?;
    Ok(without_cookie(&call, done()))
}

async fn begin_totp(call: Call) -> Answer {
    let enrolment = call
        .identity()
        .totp
        .begin(&without_totp(holder(&call).await?)?)
        .await?;
    let uri = enrolment.uri("codex-lb", "dashboard");
    let (secret, image) = (&enrolment.secret, qr_png(&uri));
    let body = json!({
        "secret": secret.expose(), "setupToken": secret.digest().to_hex(), "otpauthUri": uri, "qrCodeDataUrl": image, "qrSvgDataUri": image,
    });
    Ok(Json(body).into_response())
}

async fn enable_totp(call: Call) -> Answer {
    let (me, body) = (without_totp(holder(&call).await?)?, body(&call)?);
    let (code, secret) = (
        needed("code", body.code)?,
        call.identity().totp.enrolment(&me).await?.secret,
    );
    if body.setup_token != Some(secret.digest().to_hex().into()) && body.secret != Some(secret) {
        return Err(Error::invalid(
            "setupToken",
            "The setup token is not that of the latest setup. Start again.",
        )
        .into());
    }
    call.identity()
        .totp
        .enable(&me, &code, EndSessions::AllButThisOne)
        .await?;
    Ok(done())
}

async fn verify_totp(call: Call) -> Answer {
    let code = || needed("code", body(&call)?.code);
    match holder(&call).await {
        Err(Error::CodeOwed) => {
            let pending = unsealed(&call);
            enter(
                &call,
                &call
                    .identity()
                    .second_step
                    .with_code(
                        &call.attempt(CODES),
                        pending.unwrap_or_default().expose(),
                        &code()?,
                    )
                    .await?,
            )
            .await
        }
        me => {
            call.identity()
                .confirmation
                .check_code(&with_totp(me?)?, &code()?, CODES.limit)
                .await?;
            session(call).await
        }
    }
}

async fn disable_totp(call: Call) -> Answer {
    let me = with_totp(holder(&call).await?)?;
    if let Some(code) = body(&call)?.code {
        call.identity()
            .confirmation
            .check_code(&me, &code, CODES.limit)
            .await?;
    }
    call.identity()
        .totp
        .disable(&me.vouched_by_code(), EndSessions::AllButThisOne)
        .await?;
    Ok(done())
}

async fn logout(call: Call) -> Answer {
    call.refuse_other_origins()?;
    if let Some(pending) = unsealed(&call) {
        call.identity().pending.abandon(&pending).await?;
    }
    call.sign_out().await?;
    Ok(without_cookie(&call, done()))
}

async fn refuse_guests(_: Call) -> Refusal {
    Refusal(settings::NO_GUESTS)
}

async fn holder(call: &Call) -> Result<Me, Error> {
    match call.by_dialect(SessionKind::Sealed).await {
        Err(Error::NoCredential | Error::BadCredential)
            if call
                .identity()
                .shared_passwords
                .account(call.visit.app.name())
                .await?
                .is_none() =>
        {
            Err(Error::NotFound("password"))
        }
        Err(Error::NoCredential) if call.signed_in().await?.is_some() => Err(Error::Forbidden(
            "This is about the shared password, so sign in with that first. Your own account is at /_doorward/.",
        )),
        found => found.map_err(Error::into_ended_session),
    }
}

fn with_totp(me: Me) -> Result<Me, Error> {
    if me.account().totp_secret.is_some() {
        Ok(me)
    } else {
        Err(Error::NotFound("authenticator"))
    }
}

fn without_totp(me: Me) -> Result<Me, Error> {
    if me.account().totp_secret.is_none() {
        Ok(me)
    } else {
        Err(Error::Conflict("TOTP is set up already."))
    }
}

async fn enter(call: &Call, signed_in: &SignedIn) -> Answer {
    let progress = Progress {
        password: true,
        code: signed_in.session.two_factor,
        authenticated: true,
    };
    let response = state(call, progress).await?;
    let life = signed_in
        .session
        .created_at
        .until(signed_in.session.expires_at);
    Ok(with_cookie(call, response, &signed_in.secret, life))
}

/// The published fields, and those that the frontend reads.
async fn state(
    call: &Call,
    Progress {
        password,
        code,
        authenticated,
    }: Progress,
) -> Answer {
    let account = call
        .identity()
        .shared_passwords
        .account(call.visit.app.name())
        .await?;
    let (has_password, has_totp) = (
        account.is_some(),
        account.is_some_and(|account| account.has_second_factor()),
    );
    let needs_token = !has_password && !call.is_local();
    let state: Value = json!({
        "isPasswordConfigured": has_password, "isPasswordVerified": password, "isTotpConfigured": has_totp,
        "isTotpVerified": code && has_totp, "isTotpRequiredOnLogin": has_totp,
        "authenticated": authenticated, "passwordRequired": has_password, "totpConfigured": has_totp,
        "totpRequiredOnLogin": password && !authenticated, "passwordSessionActive": password && authenticated,
        "bootstrapRequired": !has_password && !authenticated, "bootstrapTokenConfigured": needs_token,
    });
    Ok(Json(state).into_response())
}

fn body(call: &Call) -> Result<Body, Error> {
    call.refuse_other_origins()?;
    json_body(&call.body).map_err(|unreadable| Error::invalid("body", unreadable.to_string()))
}

fn needed<T>(field: &'static str, given: Option<T>) -> Result<T, Error> {
    given.ok_or_else(|| Error::invalid(field, format!("{field} is required.")))
}

fn cookie(headers: &HeaderMap) -> Option<&str> {
    COOKIES
        .iter()
        .find_map(|name| cookies::values(headers, name).next())
}

fn unsealed(call: &Call) -> Option<Secret> {
    call.identity()
        .credentials
        .unseal(call.visit.app.name(), cookie(&call.headers)?)
}

fn with_cookie(call: &Call, mut response: Response, secret: &Secret, life: Duration) -> Response {
    let sealed = call
        .identity()
        .credentials
        .seal(call.visit.app.name(), secret);
    Cookie::new(COOKIES[0], &sealed, life).set(&call.visit.origin, response.headers_mut());
    response
}

fn without_cookie(call: &Call, mut response: Response) -> Response {
    Cookie::removal(COOKIES[0]).set(&call.visit.origin, response.headers_mut());
    response
}

fn done() -> Response {
    Json(json!({ "status": "ok" })).into_response()
}
