//! With `public_url`, people sign in at one host, and each app's host gets a cookie of its own.
//!
//! The browser goes to the app's `enter`, which gives it a secret; to the sign-in host's
//! `handover`, which gives it a code for that secret; and back to `enter` with the code.

use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};

use crate::config::Config;
use crate::gate::{Call, Visit};
use crate::identity::{Destination, Door, Error};
use crate::model::Digest;
use crate::pages::next::{self, AppAddress};
use crate::pages::notice::{Notice, Page};
use crate::pages::paths::{ENTER, HANDOFF, HANDOVER, LOGIN, LOGOUT};
use crate::pages::session_cookie;
use crate::web::page::render;
use crate::web::{cookies, reply, return_address};

/// What an app's host answers for a page that lives at the sign-in host. `None` if the page is
/// served here.
pub(crate) fn moved(config: &Config, visit: &Visit) -> Option<Response> {
    let sign_in_host = visit.sign_in_elsewhere(config)?;
    if !visit.is_for_doorward() || is_served_at_every_host(visit) {
        return None;
    }
    if visit.only_reads() && !visit.path().starts_with("/_doorward/api/") {
        let location = format!("{sign_in_host}{}", visit.target);
        return Some(reply::redirect(StatusCode::FOUND, &location));
    }
    let message = format!("This route is served at {sign_in_host} only.");
    Some(reply::json_error(StatusCode::NOT_FOUND, &message))
}

fn is_served_at_every_host(visit: &Visit) -> bool {
    let path = visit.path();
    [ENTER, HANDOFF, LOGOUT].contains(&path)
        || path.starts_with("/_doorward/assets/")
        || (path == LOGIN && visit.only_reads())
}

/// The first and the last step, both at the app's host.
pub(super) async fn enter(call: Call) -> Page {
    match call.query("code") {
        None => Ok(start(&call)),
        Some(code) => redeem_code(&call, &code).await,
    }
}

fn start(call: &Call) -> Response {
    let config = &call.gate.config;
    let mut headers = HeaderMap::new();
    let browser = call.flow_secret(&mut headers).digest().to_hex();
    let next = next::requested(call);
    let location = if call.visit.sign_in_elsewhere(config).is_some() {
        let handover = next::at_sign_in_host(config, &call.visit, HANDOVER, &next);
        format!("{handover}&browser={browser}")
    } else {
        return_address::with_next(LOGIN, &next)
    };
    (headers, reply::redirect(StatusCode::FOUND, &location)).into_response()
}

/// The middle step, at the sign-in host.
pub(super) async fn issue_code(call: Call) -> Page {
    let next = call.query("next").unwrap_or_default();
    let Some(AppAddress { app, origin, path }) = next::on_app_host(&call, &next) else {
        let why = "No app is set up for that address. Give the app a host in the settings.";
        return Err(Error::Impossible(why).into());
    };
    let Some(grant) = session_cookie::read(&call).await? else {
        let login = return_address::with_next(LOGIN, &next);
        return Ok(reply::redirect(StatusCode::FOUND, &login));
    };
    app.require_member(&grant.caller)?;

    // The digest of nothing would match any browser that has no cookie.
    let browser = call
        .query("browser")
        .filter(|digest| digest.len() == 64 && *digest != Digest::of("").to_hex())
        .ok_or(Error::StepExpired)?;
    let destination = Destination {
        app: app.name().into(),
        origin: origin.to_string(),
        browser,
        path,
    };
    let me = call.me(grant);
    let code = call.identity().handover.begin(&me, destination).await?;
    let location = format!("{origin}{ENTER}?code={}", code.expose());
    Ok(reply::redirect(StatusCode::FOUND, &location))
}

async fn redeem_code(call: &Call, code: &str) -> Page {
    let handover = &call.identity().handover;
    let attempt = call.attempt(Door::PAGES);
    let origin = &call.visit.origin;
    let cookie = call.cookie(cookies::FLOW);
    let browser = cookie.unwrap_or_default();
    match handover.finish(&attempt, origin, code, browser).await {
        Ok((signed_in, path)) => Ok(session_cookie::set_and_redirect(call, &signed_in, &path)),
        Err(Error::StepExpired) if cookie.is_none() => {
            let text = "The browser did not keep this site's cookie. \
                        Allow cookies for it, and open it by the scheme that its proxy reports.";
            let notice = Notice::new("Sign-in cannot finish", text);
            Ok(render(StatusCode::BAD_REQUEST, &notice))
        }
        Err(error) => Err(error.into()),
    }
}
