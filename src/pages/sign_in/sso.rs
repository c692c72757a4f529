//! Sending a browser to an OIDC provider, and taking it back.

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_SECURITY_POLICY;
use http::{HeaderMap, HeaderValue, StatusCode};

use super::login;
use crate::gate::Call;
use crate::identity::{Callback, Door, Error, Me, NoCode, Returned, SsoStart};
use crate::pages::form::{Posted, field};
use crate::pages::next;
use crate::pages::notice::{Notice, Page};
use crate::pages::paths::SSO_CALLBACK;
use crate::web::page::render;
use crate::web::reply;

pub(super) async fn begin(Posted(call): Posted) -> Page {
    match redirect_to_provider(&call, None, next::requested(&call)).await {
        Ok(redirect) => Ok(redirect),
        Err(error) => login::show_error(&call, error, &next::requested(&call)).await,
    }
}

/// With `linking`, the identity that comes back is linked to that account instead of signed in.
pub(in crate::pages) async fn redirect_to_provider(
    call: &Call,
    linking: Option<&Me>,
    next: String,
) -> Result<Response, Error> {
    redirect_to(call, &field(call, "provider"), linking, next).await
}

pub(super) async fn redirect_to(
    call: &Call,
    slug: &str,
    linking: Option<&Me>,
    next: String,
) -> Result<Response, Error> {
    let mut headers = HeaderMap::new();
    let browser = call.flow_secret(&mut headers);
    let own_origins = call
        .known_origin()
        .into_iter()
        .chain(&call.gate.config.link_base)
        .cloned()
        .collect();
    let start = SsoStart {
        slug,
        redirect_uri: call.absolute(SSO_CALLBACK),
        own_origins,
        browser: Some(&browser),
        linking,
        forces_sign_in: next::former_session(&next).is_some(),
        next,
    };
    let attempt = call.attempt(Door::PAGES);
    let (url, _) = call.identity().oidc.begin(&attempt, start).await?;
    Ok((headers, reply::redirect(StatusCode::SEE_OTHER, &url)).into_response())
}

pub(super) async fn callback(call: Call) -> Page {
    let state = call.query("state").unwrap_or_default();
    let next = match call.identity().oidc.return_address(&state).await {
        Ok(next) => next.unwrap_or_else(|| "/".into()),
        Err(error) => return Ok(failed_callback(&error, "/")),
    };
    match finish(&call, &state).await {
        Ok(Returned::SignIn(step)) => login::after_first_factor(&call, step, &next).await,
        Ok(Returned::Linked) => Ok(reply::redirect(StatusCode::SEE_OTHER, &next)),
        Err(error) => Ok(failed_callback(&error, &next)),
    }
}

async fn finish(call: &Call, state: &str) -> Result<Returned, Error> {
    let browser = call.flow_secrets();
    let attempt = call.attempt(Door::PAGES);
    let Some(code) = call.query("code") else {
        let error = call.query("error");
        let description = call.query("error_description");
        let refusal = NoCode {
            state,
            error: error.as_deref(),
            description: description.as_deref(),
        };
        let oidc = &call.identity().oidc;
        oidc.abandon(&attempt, refusal, Some(&browser)).await?;
        return Err(Error::NotAdmitted("The provider did not sign you in."));
    };
    let issuer = call.query("iss");
    let callback = Callback {
        state,
        code: &code,
        issuer: issuer.as_deref(),
    };
    call.identity()
        .oidc
        .finish(&attempt, callback, Some(&browser))
        .await
}

/// The provider's server posts this, with no cookie and no form of ours. Its token is the proof.
pub(super) async fn log_out(call: Call) -> Response {
    let token = field(&call, "logout_token");
    let source = call.source();
    let oidc = &call.identity().oidc;
    match oidc.log_out(&call.parameter, &token, &source).await {
        Ok(()) => StatusCode::OK.into_response(),
        Err(error) => reply::native(&error),
    }
}

/// The page's address may hold a code that is still good. A sandbox gives the page an origin of
/// its own, so that an app's script cannot read the address from a window that it opened.
fn failed_callback(error: &Error, next: &str) -> Response {
    let text = error.to_string();
    let login = login::with_passwords(next);
    let notice = Notice::new("That did not work", &text).with_link("Back to sign-in", login);
    let mut response = reply::finish_refusal(error, render(reply::status(error), &notice));
    let sandbox = HeaderValue::from_static("sandbox");
    response
        .headers_mut()
        .append(CONTENT_SECURITY_POLICY, sandbox);
    response
}
