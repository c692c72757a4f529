//! The sign-in page and its second step.

use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;

use super::redirect_loop::redirect_unless_looping;
use super::sso;
use crate::gate::{App, Call, UntrustedProxy};
use crate::identity::{Challenge, Door, Error, Signed, SignedIn, Step, why_no_passkeys};
use crate::model::{Client, Provider};
use crate::pages::form::{Form, Posted, field, passkey_answer};
use crate::pages::notice::Page;
use crate::pages::paths::{LOGIN, SETUP};
use crate::pages::{next, session_cookie};
use crate::web::cookies::Cookie;
use crate::web::{reply, return_address};

/// Marks a browser that was sent to the default provider, and has not signed in since.
const SENT_COOKIE: &str = "doorward_sent";
const SENT_LIFETIME: Duration = Duration::from_secs(300);

#[derive(Template)]
#[template(path = "login.html")]
struct Login<'a> {
    form: &'a Form,
    /// The client's or the app's name, or else this host's.
    destination: String,
    next: String,
    /// What has just been done.
    done: Option<&'static str>,
    providers: Vec<Provider>,
    takes_passkeys: bool,
    may_register: bool,
    untrusted_proxy: Option<UntrustedProxy>,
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

pub(super) async fn show(call: Call) -> Page {
    if call.visit.sign_in_elsewhere().is_some() {
        let next = next::requested(&call);
        let mut location = next::at_sign_in_host(&call.visit, LOGIN, &next);
        if call.query("signed_out").is_some() {
            location.push_str("&signed_out");
        }
        if call.query("passwords").is_some() {
            location.push_str("&passwords");
        }
        return Ok(reply::redirect(StatusCode::FOUND, &location));
    }
    if awaits_setup(&call).await? {
        let setup = return_address::with_next(SETUP, &next::requested(&call));
        return Ok(reply::redirect(StatusCode::FOUND, &setup));
    }
    let next = next::requested(&call);
    if let Some(grant) = session_cookie::read(&call).await?
        && call.me(grant).session() != next::former_session(&next)
    {
        return Ok(redirect_unless_looping(&call, &next).await);
    }
    match redirect_to_default_provider(&call, &next).await {
        Ok(Some(redirect)) => Ok(redirect),
        Ok(None) => login_page(&call, &Form::new(&call), &next).await,
        Err(error) => show_error(&call, error, &next).await,
    }
}

/// The address of the sign-in page that does not go on to the default provider.
pub(super) fn with_passwords(next: &str) -> String {
    let page = return_address::with_next(LOGIN, next);
    let separator = if page.contains('?') { '&' } else { '?' };
    format!("{page}{separator}passwords")
}

/// Not after a sign-out, or the provider would sign the person straight back in. And not twice
/// in a row: a provider that is stuck, or has no way to cancel, never sends anyone back.
async fn redirect_to_default_provider(call: &Call, next: &str) -> Result<Option<Response>, Error> {
    let was_sent = call.cookie(SENT_COOKIE).is_some();
    if was_sent || call.query("passwords").is_some() || done_message(call).is_some() {
        return Ok(None);
    }
    let organization = organization(call, next).await?;
    let lookup = &call.identity().provider_lookup;
    let Some(provider) = lookup.default_provider(organization.as_deref()).await? else {
        return Ok(None);
    };
    let mut redirect = sso::redirect_to(call, &provider.slug, None, next.into()).await?;
    Cookie::new(SENT_COOKIE, "1", SENT_LIFETIME).set(&call.visit.origin, redirect.headers_mut());
    Ok(Some(redirect))
}

/// The setup page asks the store. If this believed the cache alone, the two pages would redirect
/// to each other for a moment after a command has made the first admin.
async fn awaits_setup(call: &Call) -> Result<bool, Error> {
    let setup = &call.identity().setup;
    if !setup.is_fresh().await? {
        return Ok(false);
    }
    let allowed = setup.may_set_up(&call.setup_proof(None)).await;
    Ok(!matches!(allowed, Err(Error::SetupClosed)))
}

/// Takes a password, a code or a passkey. The field `pending` is there in the second step only.
pub(super) async fn submit(Posted(call): Posted) -> Page {
    let next = next::requested(&call);
    let pending = call.form("pending");
    let ticket = field(&call, "ticket");
    let signed = passkey_answer(&call, &ticket);
    if signed.is_none() && pending.is_none() {
        return submit_password(&call, &next).await;
    }
    if let Some(pending) = &pending
        && is_done_in_another_tab(&call, pending).await?
    {
        let location = next::after_sign_in(&call, &next);
        return Ok(reply::redirect(StatusCode::SEE_OTHER, &location));
    }

    let submission = session_cookie::submission(&call).await?;
    let step = check_code_or_passkey(&call, pending.as_deref(), signed);
    let result = call.identity().repeats.sign_in_once(submission, step).await;

    match (result, pending) {
        (Ok(signed_in), _) => finish(&call, &signed_in, &next).await,
        (Err(error), Some(pending)) => {
            second_step_page(&call, &Form::failed(&call, error), &pending, &next).await
        }
        (Err(error), None) => show_error(&call, error, &next).await,
    }
}

async fn check_code_or_passkey(
    call: &Call,
    pending: Option<&str>,
    signed: Option<Signed<'_>>,
) -> Result<SignedIn, Error> {
    let identity = call.identity();
    let attempt = call.attempt(Door::PAGES);
    if let Some(signed) = signed {
        let passkeys = &identity.passkey_sign_in;
        return passkeys.sign_in(&attempt, pending, signed).await;
    }
    let pending = pending.unwrap_or_default();
    let code = field(call, "code");
    identity
        .second_step
        .with_code(&attempt, pending, &code)
        .await
}

/// Whether the browser has got the session that this second step would give it, since the step
/// began. The code that the other tab spent would count as a wrong one here.
async fn is_done_in_another_tab(call: &Call, pending: &str) -> Result<bool, Error> {
    let Some(grant) = session_cookie::read(call).await? else {
        return Ok(false);
    };
    let attempt = call.attempt(Door::PAGES);
    let waiting = &call.identity().pending;
    waiting.is_overtaken(&attempt, pending, &grant.caller).await
}

async fn submit_password(call: &Call, next: &str) -> Page {
    let attempt = call.attempt(Door::PAGES);
    let organization = organization(call, next).await?;
    let name = field(call, "username");
    let password = field(call, "password").into();
    let result = call
        .identity()
        .directory
        .sign_in_local_or_directory(&attempt, organization.as_deref(), &name, &password)
        .await;
    match result {
        Ok(step) => after_first_factor(call, step, next).await,
        Err(error) => show_error(call, error, next).await,
    }
}

/// What the script asks for before it uses a passkey.
pub(super) async fn challenge(Posted(call): Posted) -> Response {
    match passkey_challenge(&call).await {
        Ok(challenge) => Json(challenge).into_response(),
        Err(error) => reply::native(&error),
    }
}

async fn passkey_challenge(call: &Call) -> Result<Challenge, Error> {
    let identity = call.identity();
    let account = if let Some(pending) = call.form("pending") {
        let attempt = call.attempt(Door::PAGES);
        let account = identity.pending.account(&attempt, &pending).await?;
        Some(account)
    } else {
        let session = session_cookie::read(call).await?;
        session.map(|grant| grant.caller.account.clone())
    };
    identity
        .challenges
        .ask_for_passkey(&call.visit.origin, account.as_ref())
        .await
}

pub(super) async fn after_first_factor(call: &Call, step: Step, next: &str) -> Page {
    match step {
        Step::Done(signed_in) => finish(call, &signed_in, next).await,
        Step::SecondFactor(pending) => {
            second_step_page(call, &Form::new(call), pending.expose(), next).await
        }
    }
}

/// The new session takes the place of any that the browser had.
async fn finish(call: &Call, signed_in: &SignedIn, next: &str) -> Page {
    if let Some(former) = session_cookie::read(call).await? {
        let me = call.me(former);
        call.identity().sessions.replace(&me, signed_in).await?;
    }
    let mut response = session_cookie::set_and_redirect(call, signed_in, next);
    if call.cookie(SENT_COOKIE).is_some() {
        Cookie::removal(SENT_COOKIE).set(&call.visit.origin, response.headers_mut());
    }
    Ok(response)
}

/// The sign-in page again, with what went wrong.
pub(super) async fn show_error(call: &Call, error: Error, next: &str) -> Page {
    login_page(call, &Form::failed(call, error), next).await
}

async fn login_page(call: &Call, form: &Form, next: &str) -> Page {
    let identity = call.identity();
    let organization = organization(call, next).await?;
    let mut providers = identity
        .provider_lookup
        .offered(organization.as_deref())
        .await?;
    providers.retain(|provider| provider.protocol.redirects());

    let app = target_app(call, next);
    let client = target_client(call, next).await?;
    let destination = if let Some(client) = client {
        client.name.clone()
    } else if app.name() == "default" || app.is_portal() {
        call.visit.origin.host.to_string()
    } else {
        app.name().to_owned()
    };
    let may_register = identity.registration.is_open().await?;
    Ok(form.show(&Login {
        form,
        destination,
        next: next.into(),
        done: done_message(call),
        providers,
        takes_passkeys: why_no_passkeys(&call.visit.origin).is_none(),
        may_register,
        untrusted_proxy: UntrustedProxy::of(&call.visit.peer, &call.headers),
    }))
}

async fn second_step_page(call: &Call, form: &Form, pending: &str, next: &str) -> Page {
    let attempt = call.attempt(Door::PAGES);
    let account = match call.identity().pending.account(&attempt, pending).await {
        Ok(account) => account,
        Err(error) => return show_error(call, error, next).await,
    };
    Ok(form.show(&SecondStep {
        form,
        next: next.into(),
        pending,
        has_totp: account.totp_secret.is_some(),
        has_passkey: account.has_passkey,
        why_no_passkeys: why_no_passkeys(&call.visit.origin),
    }))
}

fn done_message(call: &Call) -> Option<&'static str> {
    if !call.visit.only_reads() {
        None
    } else if call.query("signed_out").is_some() {
        Some("You are signed out.")
    } else if call.query("password_set").is_some() {
        Some("Your password is set. Sign in with it.")
    } else {
        None
    }
}

/// The app that the person is on their way to.
fn target_app(call: &Call, next: &str) -> Arc<App> {
    match next::on_app_host(call, next) {
        Some(address) => address.app,
        None => call.visit.app.clone(),
    }
}

/// The client that the person is on their way to, if an admin has named it.
async fn target_client(call: &Call, next: &str) -> Result<Option<Arc<Client>>, Error> {
    let Some(id) = next::of_authorization(next, "client_id") else {
        return Ok(None);
    };
    let client = call.identity().clients.find(&id).await?;
    Ok(client.filter(|client| !client.is_self_registered()))
}

/// The slug of the organization whose providers are offered.
async fn organization(call: &Call, next: &str) -> Result<Option<String>, Error> {
    if let Some(client) = target_client(call, next).await? {
        return Ok(client.conditions.organization.clone());
    }
    let address = next::of_authorization(next, "resource");
    let app = match address.and_then(|address| call.gate.resource(&address)) {
        Some(resource) => resource.app,
        None => target_app(call, next),
    };
    Ok(app.config.organization.clone())
}
