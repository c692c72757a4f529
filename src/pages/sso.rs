//! Leaving for an OIDC provider and coming back, and handing a token to a frontend that keeps one in storage.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};

use super::form::Posted;
use super::notice::Page;
use super::sign_in::{go_on, next, session};
use super::{LOGIN, SSO_CALLBACK};
use crate::gate::page::render;
use crate::gate::{Call, browser, cookies, reply};
use crate::identity::{Door, Error, Me, Returned, SsoStart};
use crate::model::Secret;

#[derive(Template)]
#[template(path = "handoff.html")]
struct Handoff {
    next: String,
    entries: Vec<(&'static str, Secret)>,
}

pub(super) async fn begin(Posted(call): Posted) -> Page {
    match leave(&call, None, next(&call)).await {
        Ok(to_provider) => Ok(to_provider),
        Err(error) => go_on(&call, Err(error), &next(&call)).await,
    }
}

pub(super) async fn leave(call: &Call, linking: Option<&Me>, next: String) -> Result<Response, Error> {
    let (slug, mut headers) = (call.form("provider").unwrap_or_default(), HeaderMap::new());
    let browser = call.flow_secret(&mut headers);
    let start = SsoStart {
        slug: &slug,
        redirect_uri: call.absolute(SSO_CALLBACK),
        own_origins: call.known_origin().into_iter().chain(&call.gate.config.link_base).cloned().collect(),
        browser: Some(&browser),
        linking,
        next,
    };
    let (url, _) = call.identity().begin_oidc(&call.attempt(Door::PAGES), start).await?;
    Ok((headers, reply::redirect(StatusCode::SEE_OTHER, &url)).into_response())
}

pub(super) async fn callback(call: Call) -> Page {
    let (state, issuer) = (call.query("state").unwrap_or_default(), call.query("iss"));
    let next = call.identity().oidc_goal(&state).await?.unwrap_or_else(|| "/".into());
    let Some(code) = call.query("code") else {
        call.identity().abandon_oidc(&state).await?;
        return go_on(&call, Err(Error::NotAdmitted("The provider did not sign you in.")), &next).await;
    };
    let browser = Some(call.cookie(cookies::FLOW).unwrap_or_default());
    match call.identity().finish_oidc(&call.attempt(Door::PAGES), (&state, &code, issuer.as_deref()), browser).await {
        Ok(Returned::SignIn(step)) => go_on(&call, Ok(step), &next).await,
        Ok(Returned::Linked) => Ok(reply::redirect(StatusCode::SEE_OTHER, &next)),
        Err(error) => go_on(&call, Err(error), &next).await,
    }
}

pub(super) async fn hand_off(call: Call) -> Page {
    let Some((dialect, door)) =
        call.visit.app.dialect.and_then(|dialect| Some((dialect, dialect.frontend_door(&call.visit.app.config)?)))
    else {
        return Ok(reply::redirect(StatusCode::FOUND, &next(&call)));
    };
    let Some(grant) = session(&call).await? else {
        return Ok(reply::redirect(StatusCode::FOUND, &browser::with_next(LOGIN, &next(&call))));
    };
    let signed_in = call.identity().derive_session(&call.me(grant), &call.attempt(door)).await?;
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
