//! The answer to a request that the gate did not let through: an error for a script, and for a
//! person a page or a redirect to sign-in.

use axum::response::{IntoResponse, Response};
use http::header::{AUTHORIZATION, REFERER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::challenge::Challenge;
use super::next;
use super::notice::{Failure, Notice};
use super::paths::{KEYS, LOGIN, SECURITY};
use crate::gate::{Gate, Visit};
use crate::identity::Error;
use crate::identity::backends::BackendError;
use crate::web::authorization::{basic_password, bearer};
use crate::web::page::render;
use crate::web::{browser, cors, reply, return_address};

/// Alone, since some clients give up when another scheme stands beside it.
const BASIC: HeaderValue = HeaderValue::from_static("Basic realm=\"Doorward\", charset=\"UTF-8\"");

/// A listed origin's scripts can read it, and a client that is no browser is asked for a key.
pub(crate) fn refusal(gate: &Gate, visit: &Visit, headers: &HeaderMap, error: Error) -> Response {
    let offers_basic = offers_basic(visit, headers);
    let challenge = Challenge::of(visit, headers, &error);
    let mut response = if offers_basic && error.asks_to_sign_in() && has_password(gate, headers) {
        ask_for_key(visit)
    } else {
        refusal_without_challenge(visit, headers, error)
    };
    if offers_basic && response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, BASIC);
    }
    let cors = cors::headers(&visit.app.config.allowed_origins, headers);
    let mut response = (cors, response).into_response();
    if let Some(challenge) = challenge {
        challenge.add_to(&mut response);
    }
    response
}

/// git, wget and WebDAV clients send a key only once they are asked for a password. A client that
/// has sent a bearer token needs no hint, and a product's API keeps the challenge that it publishes.
fn offers_basic(visit: &Visit, headers: &HeaderMap) -> bool {
    let app = &visit.app;
    let may_front_any_app = app.config.dialect_is_implied && !visit.is_direct;
    let is_products_api =
        app.dialect.is_some() && !may_front_any_app && visit.path().starts_with("/api/");
    let has_bearer = headers.get(AUTHORIZATION).and_then(bearer).is_some();
    !is_products_api && !has_bearer && !browser::is_browser(headers)
}

/// Whether the Basic password is something else than a key. Only its shape is looked at.
fn has_password(gate: &Gate, headers: &HeaderMap) -> bool {
    let Some(password) = headers.get(AUTHORIZATION).and_then(basic_password) else {
        return false;
    };
    gate.identity.credentials.recognise(&password).is_none()
}

fn ask_for_key(visit: &Visit) -> Response {
    let origin = visit.public_url().unwrap_or(&visit.origin);
    let message = format!(
        "Your account's password does not work here: an app needs an API key. \
         Make one at {origin}{KEYS}, and enter it as the password."
    );
    reply::json_error(StatusCode::UNAUTHORIZED, &message)
}

/// For a request whose headers are no longer at hand, and so say nothing of its client.
pub(crate) fn refusal_without_challenge(
    visit: &Visit,
    headers: &HeaderMap,
    error: Error,
) -> Response {
    let app = &visit.app;
    // Behind a dialect that nobody named may stand any app, with no sign-in page and with pages
    // under `/api/`.
    let named_dialect = if app.config.dialect_is_implied {
        None
    } else {
        app.dialect
    };

    let is_api = named_dialect.is_some() && visit.path().starts_with("/api/");
    if !browser::is_navigation(headers) || is_api {
        return match app.dialect {
            Some(dialect) => dialect.refusal(headers, error),
            None => reply::native(&error.into_ended_session()),
        };
    }

    if matches!(error, Error::SecondFactorNeeded) {
        return second_factor_page(visit);
    }

    if let Some(dialect) = named_dialect
        && let Some(setup_page) = dialect.setup_page()
        && matches!(error, Error::Backend(BackendError::AwaitsSetup))
    {
        let text = error.to_string();
        let notice = Notice::new("One more step", &text).with_link("Set it up", setup_page);
        return render(reply::status(&error), &notice);
    }

    if !error.asks_to_sign_in() {
        return Failure::Core(error.into_ended_session()).into_response();
    }
    if !browser::is_page_load(&visit.method, headers) {
        return unsent_form_page(visit, headers, &error.into_ended_session());
    }

    if let Some(dialect) = named_dialect {
        let page = dialect.sign_in_page(&error);
        let is_served =
            app.config.upstream.is_some() || !visit.is_direct || app.routes.find(page).is_some();
        if is_served && visit.path() != page {
            return reply::redirect(StatusCode::FOUND, page);
        }
    }
    reply::redirect(StatusCode::FOUND, &link_and_return(visit, LOGIN))
}

/// A form that is posted after its session has ended cannot be repeated. So sign-in leads back to
/// the page that held it or, if the browser does not name that, to the form's own address.
fn unsent_form_page(visit: &Visit, headers: &HeaderMap, error: &Error) -> Response {
    let referrer = headers.get(REFERER).and_then(|value| value.to_str().ok());
    let path = referrer
        .and_then(|referrer| return_address::parse(referrer, &visit.origin))
        .unwrap_or_else(|| return_address::of_target(&visit.target));
    let login = next::at_sign_in_host(visit, LOGIN, &path);
    let text = "What you sent did not reach the app. Sign in, then send it again.";
    let notice = Notice::new("You are signed out", text).with_link("Sign in", login);
    render(reply::status(error), &notice)
}

fn second_factor_page(visit: &Visit) -> Response {
    let text = "This address takes a sign-in with a second factor. \
                Add one to your account or, if you have one, sign out and in again.";
    let address = link_and_return(visit, SECURITY);
    let notice = Notice::new("One more step", text).with_link("Set up a second factor", address);
    render(StatusCode::FORBIDDEN, &notice)
}

/// The address of `page`, from which the browser returns to the request that was refused.
fn link_and_return(visit: &Visit, page: &str) -> String {
    let path = return_address::of_target(&visit.target);
    next::at_sign_in_host(visit, page, &path)
}
