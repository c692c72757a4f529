//! Signing in and out.

use std::sync::Arc;

use askama::Template;
use axum::response::Response;
use http::StatusCode;

use crate::gate::{App, Call};
use crate::identity::{Door, Error, Grant, SignedIn, Step, why_no_passkeys};
use crate::model::{Protocol, Provider};
use crate::pages::form::{Form, Posted, field, signed};
use crate::pages::notice::Page;
use crate::pages::sign_in::handover::{at_sign_in_host, destination, unless_looping};
use crate::pages::{ENTER, HANDOFF, LOGIN, SETUP};
use crate::web::browser;
use crate::web::cookies::Cookie;
use crate::web::{reply, return_address};

#[derive(Template)]
#[template(path = "login.html")]
struct Login<'a> {
    form: &'a Form,
    place: String,
    next: String,
    /// What has just been done.
    done: Option<&'static str>,
    providers: Vec<Provider>,
    takes_passkeys: bool,
    may_register: bool,
}

#[derive(Template)]
#[template(path = "second_step.html")]
struct SecondStep<'a> {
    form: &'a Form,
    next: String,
    pending: &'a str,
    has_totp: bool,
    has_passkey: bool,
    why_no_passkeys: Option<&'static str>,
}

#[derive(Template)]
#[template(path = "logout.html")]
struct Logout<'a> {
    form: &'a Form,
    name: &'a str,
}

pub(in crate::pages) async fn show(call: Call) -> Page {
    if call.visit.sign_in_elsewhere(&call.gate.config).is_some() {
        let news = if call.query("signed_out").is_some() {
            "&signed_out"
        } else {
            ""
        };
        return Ok(reply::redirect(
            StatusCode::FOUND,
            &(at_sign_in_host(&call.gate.config, &call.visit, LOGIN, &next(&call)) + news),
        ));
    }
    if awaits_setup(&call).await? {
        return Ok(reply::redirect(
            StatusCode::FOUND,
            &return_address::with_next(SETUP, &next(&call)),
        ));
    }
    if session(&call).await?.is_some() {
        return Ok(unless_looping(&call, &onward(&call, &next(&call))));
    }
    login(&call, &Form::new(&call), &next(&call)).await
}

/// The setup page asks the store. If this believed the cache alone, the two would redirect to each other for a moment
/// after a command has made the first admin.
async fn awaits_setup(call: &Call) -> Result<bool, Error> {
    if !call.identity().setup.is_fresh().await? {
        return Ok(false);
    }
    let verdict = call
        .identity()
        .setup
        .may_set_up(&call.setup_proof(None))
        .await;
    Ok(!matches!(verdict, Err(Error::SetupClosed)))
}

pub(in crate::pages) async fn submit(Posted(call): Posted) -> Page {
    let (identity, attempt, next) = (call.identity(), call.attempt(Door::PAGES), next(&call));
    let (pending, ticket) = (call.form("pending"), field(&call, "ticket"));
    let finished = match (signed(&call, &ticket), &pending) {
        (Some(signed), _) => {
            identity
                .passkey_sign_in
                .sign_in(&attempt, pending.as_deref(), signed)
                .await
        }
        (None, Some(pending)) => {
            identity
                .second_step
                .with_code(&attempt, pending, &field(&call, "code"))
                .await
        }
        (None, None) => {
            let (name, password) = (field(&call, "username"), field(&call, "password").into());
            let step = identity
                .directory
                .sign_in_here_or_there(
                    &attempt,
                    organization(&call, &next).as_deref(),
                    &name,
                    &password,
                )
                .await;
            return go_on(&call, step, &next).await;
        }
    };
    match (finished, pending) {
        (Err(error), Some(pending)) => {
            second_step(&call, &Form::failed(&call, error), &pending, &next).await
        }
        (finished, _) => {
            go_on(
                &call,
                finished.map(|signed_in| Step::Done(signed_in.into())),
                &next,
            )
            .await
        }
    }
}

/// What the script asks for before it uses a passkey.
pub(in crate::pages) async fn challenge(Posted(call): Posted) -> Response {
    let asked = async {
        let account = match call.form("pending") {
            Some(pending) => Some(
                call.identity()
                    .pending
                    .account(&call.attempt(Door::PAGES), &pending)
                    .await?,
            ),
            None => session(&call)
                .await?
                .map(|grant| grant.caller.account.clone()),
        };
        call.identity()
            .challenges
            .ask_for_passkey(&call.visit.origin, account.as_ref())
            .await
    };
    asked.await.map_or_else(
        |error| reply::native(&error),
        |challenge| axum::response::IntoResponse::into_response(axum::Json(challenge)),
    )
}

/// What follows a first factor.
pub(in crate::pages) async fn go_on(call: &Call, step: Result<Step, Error>, next: &str) -> Page {
    match step {
        Ok(Step::Done(signed_in)) => {
            if let Some(former) = session(call).await? {
                call.identity()
                    .sessions
                    .replace(&call.me(former), &signed_in)
                    .await?;
            }
            Ok(enter(call, &signed_in, next))
        }
        Ok(Step::SecondFactor(pending)) => {
            second_step(call, &Form::new(call), pending.expose(), next).await
        }
        Err(error) => login(call, &Form::failed(call, error), next).await,
    }
}

async fn second_step(call: &Call, form: &Form, pending: &str, next: &str) -> Page {
    let account = match call
        .identity()
        .pending
        .account(&call.attempt(Door::PAGES), pending)
        .await
    {
        Ok(account) => account,
        Err(error) => return login(call, &Form::failed(call, error), next).await,
    };
    let (has_totp, has_passkey) = (account.totp_secret.is_some(), account.has_passkey);
    Ok(form.show(&SecondStep {
        form,
        next: next.into(),
        pending,
        has_totp,
        has_passkey,
        why_no_passkeys: why_no_passkeys(&call.visit.origin),
    }))
}

/// The app that the person is on their way to.
fn goal(call: &Call, next: &str) -> Arc<App> {
    destination(call, next).map_or_else(|| call.visit.app.clone(), |(app, ..)| app)
}

/// The slug of the organization whose providers are offered.
fn organization(call: &Call, next: &str) -> Option<String> {
    goal(call, next).config.organization.clone()
}

/// Where a browser that has its session goes now.
pub(in crate::pages) fn onward(call: &Call, next: &str) -> String {
    if let Some((_, origin, path)) = destination(call, next) {
        return return_address::with_next(&format!("{origin}{ENTER}"), &path);
    }
    let keeps_tokens = call
        .visit
        .app
        .dialect
        .is_some_and(|dialect| dialect.frontend_door(&call.visit.app.config).is_some());
    match keeps_tokens && browser::is_navigation(&call.headers) && !next.starts_with("/_doorward") {
        true => return_address::with_next(HANDOFF, next),
        false => next.to_owned(),
    }
}

pub(in crate::pages) async fn confirm_sign_out(call: Call) -> Page {
    let grant = match session(&call).await? {
        Some(grant) => Some(grant),
        None => call.gate.page_session(&call.visit, &call.headers).await?,
    };
    let Some(grant) = grant else {
        return Ok(reply::redirect(StatusCode::FOUND, LOGIN));
    };
    let form = Form::new(&call);
    Ok(form.show(&Logout {
        form: &form,
        name: &grant.caller.account.username,
    }))
}

pub(in crate::pages) async fn sign_out(Posted(call): Posted) -> Page {
    if let Some(grant) = session(&call).await? {
        call.identity().sessions.sign_out(&call.me(grant)).await?;
    }
    // A frontend that sets a page cookie may have no way of its own to end that session.
    if let Some(grant) = call.gate.page_session(&call.visit, &call.headers).await? {
        call.identity().sessions.sign_out(&call.me(grant)).await?;
    }
    let mut response = reply::redirect(StatusCode::SEE_OTHER, &format!("{LOGIN}?signed_out"));
    Cookie::removal(&call.visit.app.cookie).set(&call.visit.origin, response.headers_mut());
    Ok(response)
}

/// Gives the browser its session and sends it where it was going.
pub(in crate::pages) fn enter(call: &Call, signed_in: &SignedIn, next: &str) -> Response {
    let mut response = reply::redirect(StatusCode::SEE_OTHER, &onward(call, next));
    let cookie = Cookie::new(
        &call.visit.app.cookie,
        signed_in.secret.expose(),
        Door::PAGES.lifetime,
    );
    cookie.set(&call.visit.origin, response.headers_mut());
    call.mark_device(signed_in, response.headers_mut());
    response
}

pub(in crate::pages) async fn session(call: &Call) -> Result<Option<Arc<Grant>>, Error> {
    match call.gate.browser_session(&call.visit, &call.headers).await {
        Err(error) if error.is_outage() => Err(error),
        found => Ok(found.ok()),
    }
}

pub(in crate::pages) fn next(call: &Call) -> String {
    let asked = call.form("next").or_else(|| call.query("next"));
    let elsewhere =
        |next: &str| destination(call, next).map(|(_, origin, path)| format!("{origin}{path}"));
    asked
        .and_then(|next| {
            return_address::parse(&next, &call.visit.origin).or_else(|| elsewhere(&next))
        })
        .unwrap_or_else(|| "/".into())
}

async fn login(call: &Call, form: &Form, next: &str) -> Page {
    let mut providers = call
        .identity()
        .provider_lookup
        .offered(organization(call, next).as_deref())
        .await?;
    providers.retain(|provider| provider.protocol == Protocol::Oidc);
    let place = match goal(call, next) {
        app if app.name() == "default" || app.is_portal() => call.visit.origin.host.to_string(),
        app => app.name().to_owned(),
    };
    let news = [
        ("signed_out", "You are signed out."),
        ("password_set", "Your password is set. Sign in with it."),
    ];
    let done = news
        .into_iter()
        .find(|(flag, _)| call.visit.only_reads() && call.query(flag).is_some());
    Ok(form.show(&Login {
        form,
        place,
        next: next.into(),
        done: done.map(|(_, text)| text),
        providers,
        takes_passkeys: why_no_passkeys(&call.visit.origin).is_none(),
        may_register: call.identity().registration.is_open().await?,
    }))
}
