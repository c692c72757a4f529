//! Leaving for an OIDC provider and coming back, and handing a token to a frontend that keeps one in storage.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_SECURITY_POLICY;
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::gate::Call;
use crate::identity::{Door, Error, Me, Returned, SsoStart};
use crate::model::Secret;
use crate::pages::form::Posted;
use crate::pages::notice::{Notice, Page};
use crate::pages::sign_in::login::{go_on, next, session};
use crate::pages::{LOGIN, SSO_CALLBACK};
use crate::web::page::render;
use crate::web::{cookies, reply, return_address};

#[derive(Template)]
#[template(path = "handoff.html")]
struct Handoff {
    next: String,
    entries: Vec<(&'static str, Secret)>,
}

pub(in crate::pages) async fn begin(Posted(call): Posted) -> Page {
    match leave(&call, None, next(&call)).await {
        Ok(to_provider) => Ok(to_provider),
        Err(error) => go_on(&call, Err(error), &next(&call)).await,
    }
}

pub(in crate::pages) async fn leave(
    call: &Call,
    linking: Option<&Me>,
    next: String,
) -> Result<Response, Error> {
    let (slug, mut headers) = (call.form("provider").unwrap_or_default(), HeaderMap::new());
    let browser = call.flow_secret(&mut headers);
    let start = SsoStart {
        slug: &slug,
        redirect_uri: call.absolute(SSO_CALLBACK),
        own_origins: call
            .known_origin()
            .into_iter()
            .chain(&call.gate.config.link_base)
            .cloned()
            .collect(),
        browser: Some(&browser),
        linking,
        next,
    };
    let (url, _) = call
        .identity()
        .oidc
        .begin(&call.attempt(Door::PAGES), start)
        .await?;
    Ok((headers, reply::redirect(StatusCode::SEE_OTHER, &url)).into_response())
}

pub(in crate::pages) async fn callback(call: Call) -> Page {
    let state = call.query("state").unwrap_or_default();
    let next = match call.identity().oidc.return_address(&state).await {
        Ok(goal) => goal.unwrap_or_else(|| "/".into()),
        Err(error) => return Ok(failed_callback(&error, "/")),
    };
    match finish(&call, &state).await {
        Ok(Returned::SignIn(step)) => go_on(&call, Ok(step), &next).await,
        Ok(Returned::Linked) => Ok(reply::redirect(StatusCode::SEE_OTHER, &next)),
        Err(error) => Ok(failed_callback(&error, &next)),
    }
}

async fn finish(call: &Call, state: &str) -> Result<Returned, Error> {
    let Some(code) = call.query("code") else {
        call.identity().oidc.abandon(state).await?;
        return Err(Error::NotAdmitted("The provider did not sign you in."));
    };
    let issuer = call.query("iss");
    let browser = Some(call.cookie(cookies::FLOW).unwrap_or_default());
    let attempt = call.attempt(Door::PAGES);
    call.identity()
        .oidc
        .finish(&attempt, (state, &code, issuer.as_deref()), browser)
        .await
}

/// The page's address may hold a code that is still good. A sandbox gives the page an origin of its own, so that an
/// app's script cannot read the address from a window that it opened.
fn failed_callback(error: &Error, next: &str) -> Response {
    let link = Some(("Back to sign-in", return_address::with_next(LOGIN, next)));
    let notice = Notice {
        title: "That did not work",
        text: &error.to_string(),
        link,
    };
    let mut response = reply::refusing(error, render(reply::status(error), &notice));
    response
        .headers_mut()
        .append(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    response
}

pub(in crate::pages) async fn hand_off(call: Call) -> Page {
    let Some((dialect, door)) = call
        .visit
        .app
        .dialect
        .and_then(|dialect| Some((dialect, dialect.frontend_door(&call.visit.app.config)?)))
    else {
        return Ok(reply::redirect(StatusCode::FOUND, &next(&call)));
    };
    let Some(grant) = session(&call).await? else {
        return Ok(reply::redirect(
            StatusCode::FOUND,
            &return_address::with_next(LOGIN, &next(&call)),
        ));
    };
    let signed_in = call
        .identity()
        .handover
        .derive_session(&call.me(grant), &call.attempt(door))
        .await?;
    let mut headers = HeaderMap::new();
    let entries = dialect.hand_off(&call, &signed_in, &mut headers);
    let next = next(&call);
    let response = if entries.is_empty() {
        reply::redirect(StatusCode::FOUND, &next)
    } else {
        render(StatusCode::OK, &Handoff { next, entries })
    };
    Ok((headers, response).into_response())
}
