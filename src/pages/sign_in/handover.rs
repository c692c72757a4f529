//! With `public_url`, people sign in at one host, and each app's host gets a cookie of its own.
//!
//! The browser goes to the app's `enter`, which gives it a secret; to the sign-in host's `handover`, which gives it a
//! code for that secret; and back to `enter` with the code.

use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};

use crate::config::Config;
use crate::gate::{App, Call, Visit};
use crate::identity::{Destination, Door, Error};
use crate::model::{Digest, Origin};
use crate::pages::notice::{Notice, Page, notice};
use crate::pages::sign_in::login::{enter as give_cookie, next, session};
use crate::pages::{ENTER, HANDOVER, LOGIN};
use crate::web::cookies::{self, Cookie};
use crate::web::page::render;
use crate::web::{reply, return_address};

const ROUNDS: &str = "doorward_rounds";

/// Where this browser finds `page`, with `path` on this host to return to.
pub(in crate::pages) fn at_sign_in_host(
    config: &Config,
    visit: &Visit,
    page: &str,
    path: &str,
) -> String {
    match visit.sign_in_elsewhere(config) {
        Some(public) => return_address::with_next(
            &format!("{public}{page}"),
            &format!("{}{path}", visit.origin),
        ),
        None => return_address::with_next(page, path),
    }
}

/// What an app's host answers for a page that lives at the sign-in host. `None` if it is served here.
pub(crate) fn moved(config: &Config, visit: &Visit) -> Option<Response> {
    let public = visit
        .sign_in_elsewhere(config)
        .filter(|_| visit.is_for_doorward())?;
    let path = visit.path();
    if [ENTER, crate::pages::HANDOFF, crate::pages::LOGOUT].contains(&path)
        || path.starts_with("/_doorward/assets/")
        || path == LOGIN && visit.only_reads()
    {
        return None;
    }
    Some(
        match visit.only_reads() && !path.starts_with("/_doorward/api/") {
            true => reply::redirect(StatusCode::FOUND, &format!("{public}{}", visit.target)),
            false => reply::json_error(
                StatusCode::NOT_FOUND,
                &format!("This route is served at {public} only."),
            ),
        },
    )
}

/// The app, origin and path of an address on another host that may be handed a sign-in from here.
pub(in crate::pages) fn destination(call: &Call, url: &str) -> Option<(Arc<App>, Origin, String)> {
    let (origin, _) =
        Origin::split(url).filter(|_| call.visit.is_at_sign_in_host(&call.gate.config))?;
    let app = call
        .gate
        .apps
        .read()
        .at(&origin)
        .filter(|app| !app.is_portal() && origin != call.visit.origin)
        .cloned()?;
    Some((app, origin.clone(), return_address::parse(url, &origin)?))
}

pub(in crate::pages) async fn enter(call: Call) -> Page {
    let Some(code) = call.query("code") else {
        let mut headers = HeaderMap::new();
        let browser = call.flow_secret(&mut headers).digest().to_hex();
        let onward = match call.visit.sign_in_elsewhere(&call.gate.config) {
            Some(_) => {
                format!(
                    "{}&browser={browser}",
                    at_sign_in_host(&call.gate.config, &call.visit, HANDOVER, &next(&call))
                )
            }
            None => return_address::with_next(LOGIN, &next(&call)),
        };
        return Ok((headers, reply::redirect(StatusCode::FOUND, &onward)).into_response());
    };
    let browser = call.cookie(cookies::FLOW);
    match call
        .identity()
        .handover
        .finish(
            &call.attempt(Door::PAGES),
            &call.visit.origin,
            &code,
            browser.unwrap_or_default(),
        )
        .await
    {
        Ok((signed_in, path)) => Ok(give_cookie(&call, &signed_in, &path)),
        Err(Error::StepExpired) if browser.is_none() => {
            let text = "The browser did not keep this site's cookie. Allow cookies for it, and open it by the scheme that its proxy reports.";
            Ok(notice(
                true,
                StatusCode::BAD_REQUEST,
                "Sign-in cannot finish",
                text,
            ))
        }
        Err(error) => Err(error.into()),
    }
}

pub(in crate::pages) async fn hand_over(call: Call) -> Page {
    let asked = call.query("next").unwrap_or_default();
    let (app, origin, path) = destination(&call, &asked).ok_or(Error::Impossible(
        "No app is set up for that address. Give the app a host in the settings.",
    ))?;
    let Some(grant) = session(&call).await? else {
        return Ok(reply::redirect(
            StatusCode::FOUND,
            &return_address::with_next(LOGIN, &asked),
        ));
    };
    app.require_member(&grant.caller)?;
    let browser = call
        .query("browser")
        .filter(|digest| digest.len() == 64 && *digest != Digest::of("").to_hex())
        .ok_or(Error::StepExpired)?;
    let to = Destination {
        app: app.name().into(),
        origin: origin.to_string(),
        browser,
        path,
    };
    let code = call.identity().handover.begin(&call.me(grant), to).await?;
    Ok(reply::redirect(
        StatusCode::FOUND,
        &format!("{origin}{ENTER}?code={}", code.expose()),
    ))
}

/// Sends on a browser that was sent to sign in though it is signed in, unless that keeps happening.
pub(in crate::pages) fn unless_looping(call: &Call, onward: &str) -> Response {
    let mark = Digest::of(call.query("next").unwrap_or_default()).to_hex();
    let rounds = call
        .cookie(ROUNDS)
        .and_then(|kept| kept.strip_prefix(&mark[..8])?.parse::<u8>().ok())
        .unwrap_or(0);
    if rounds >= 2 {
        let text = "You are signed in, but the app keeps sending you back here. Its proxy must pass the Cookie header, the real \
                    host and the real scheme on to Doorward. `doorward snippet` prints a config that does.";
        let mut response = render(
            StatusCode::LOOP_DETECTED,
            &Notice {
                title: "Sign-in is going in circles",
                text,
                link: None,
            },
        );
        Cookie::removal(ROUNDS).set(&call.visit.origin, response.headers_mut());
        return response;
    }
    let mut response = reply::redirect(StatusCode::FOUND, onward);
    Cookie::new(
        ROUNDS,
        &format!("{}{}", &mark[..8], rounds + 1),
        Duration::from_secs(5),
    )
    .set(&call.visit.origin, response.headers_mut());
    response
}
