//! With `public_url`, people sign in at one host, and each app's host gets a cookie of its own.
//!
//! The browser goes to the app's `enter`, which gives it a secret; to the sign-in host's
//! `handover`, which gives it a code for that secret; and back to `enter` with the code. Before the
//! first code for an address under a wildcard host, `handover` asks the person.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};

use super::{handoff, redirect_loop};
use crate::gate::{Call, GUEST_ROUTE, Visit};
use crate::identity::{Arrival, Destination, Door, Error, Me, SignedIn};
use crate::model::Digest;
use crate::pages::form::{Form, Posted};
use crate::pages::next::{self, AppAddress};
use crate::pages::notice::{Notice, Page};
use crate::pages::paths::{
    ENTER, HANDOFF, HANDOVER, LOGIN, LOGOUT, NEW_ADDRESS, ROOT_PAGE, ROOT_PEM, WORKER,
};
use crate::pages::{session_cookie, worker};
use crate::web::oauth_paths::JWKS;
use crate::web::page::render;
use crate::web::{reply, return_address};

#[derive(Template)]
#[template(path = "approve_host.html")]
struct ApproveHost<'a> {
    form: &'a Form,
    host: String,
    app: &'a str,
    username: &'a str,
}

/// What the person has said, in this request, of an address under a wildcard host.
#[derive(PartialEq)]
enum Answer {
    Nothing,
    Approved,
}

/// What an app's host answers for a page that lives at the sign-in host. `None` if the page is
/// served here.
pub(crate) fn moved(visit: &Visit) -> Option<Response> {
    let sign_in_host = visit.sign_in_elsewhere()?;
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
    [
        ENTER,
        GUEST_ROUTE,
        HANDOFF,
        JWKS,
        LOGOUT,
        NEW_ADDRESS,
        ROOT_PAGE,
        ROOT_PEM,
        WORKER,
    ]
    .contains(&path)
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
    let mut headers = HeaderMap::new();
    let browser = call.flow_secret(&mut headers).digest().to_hex();
    let next = next::requested(call);
    let location = if call.visit.sign_in_elsewhere().is_some() {
        let mut handover = next::at_sign_in_host(&call.visit, HANDOVER, &next);
        redirect_loop::carry_rounds(call, &mut handover);
        format!("{handover}&browser={browser}")
    } else {
        return_address::with_next(LOGIN, &next)
    };
    (headers, reply::redirect(StatusCode::FOUND, &location)).into_response()
}

/// The middle step, at the sign-in host.
pub(super) async fn issue_code(call: Call) -> Page {
    hand_over(&call, Answer::Nothing).await
}

/// The same, once the person has agreed to an address under a wildcard host.
pub(super) async fn approve(Posted(call): Posted) -> Page {
    hand_over(&call, Answer::Approved).await
}

async fn hand_over(call: &Call, answer: Answer) -> Page {
    let next = call.query("next").unwrap_or_default();
    let Some(address) = next::on_app_host(call, &next) else {
        let why = "No app is set up for that address. Give the app a host in the settings.";
        return Err(Error::Impossible(why).into());
    };
    let Some(grant) = session_cookie::read(call).await? else {
        let login = return_address::with_next(LOGIN, &next);
        return Ok(reply::redirect(StatusCode::FOUND, &login));
    };
    address.app.require_member(&grant.caller)?;

    // The digest of nothing would match any browser that has no cookie.
    let browser = call
        .query("browser")
        .filter(|digest| digest.len() == 64 && *digest != Digest::of("").to_hex())
        .ok_or(Error::StepExpired)?;
    let me = call.me(grant);
    if !is_approved(call, &me, &address, answer).await? {
        return Ok(approval_page(call, &me, &address));
    }

    let AppAddress { app, origin, path } = address;
    let destination = Destination {
        app: app.name().into(),
        origin: origin.to_string(),
        browser,
        path,
    };
    let code = call.identity().handover.begin(&me, destination).await?;
    let mut location = format!("{origin}{ENTER}?code={}", code.expose());
    if worker::is_supported(call) {
        location.push_str("&worker");
    }
    let mut response = reply::redirect(StatusCode::FOUND, &location);
    redirect_loop::count_handover(call, &next::requested(call), response.headers_mut());
    Ok(response)
}

/// An exact host needs no approval, since the operator has named it.
async fn is_approved(
    call: &Call,
    me: &Me,
    AppAddress { app, origin, .. }: &AppAddress,
    answer: Answer,
) -> Result<bool, Error> {
    if !app.config.has_wildcard_host() {
        return Ok(true);
    }
    let approvals = &call.identity().host_approvals;
    if answer == Answer::Approved {
        approvals.approve(me, app.name(), origin).await?;
        return Ok(true);
    }
    let approved = approvals.origins(me, app.name()).await?;
    Ok(approved.contains(origin))
}

fn approval_page(call: &Call, me: &Me, address: &AppAddress) -> Response {
    let form = &Form::new(call);
    form.show(&ApproveHost {
        form,
        host: address.origin.host.to_string(),
        app: address.app.name(),
        username: &me.account().username,
    })
}

async fn redeem_code(call: &Call, code: &str) -> Page {
    let handover = &call.identity().handover;
    let attempt = call.attempt(Door::PAGES);
    let origin = &call.visit.origin;
    let browser = call.flow_secrets();
    match handover.finish(&attempt, origin, code, &browser).await {
        Ok(Arrival::SignedIn(signed_in, path)) => arrive(call, &signed_in, &path).await,
        Ok(Arrival::Repeated(path)) => {
            // If the first reply was lost, so was its cookie, and the browser needs a new code.
            let location = match session_cookie::read(call).await? {
                Some(_) => next::after_sign_in(call, &path),
                None => return_address::with_next(ENTER, &path),
            };
            Ok(reply::redirect(StatusCode::FOUND, &location))
        }
        Err(Error::StepExpired) if browser.is_empty() => {
            let text = "The browser did not keep this site's cookie. \
                        Allow cookies for it, and open it by the scheme that its proxy reports.";
            let notice = Notice::new("Sign-in cannot finish", text);
            Ok(render(StatusCode::BAD_REQUEST, &notice))
        }
        Err(error) => Err(error.into()),
    }
}

/// A browser that was signed in here gets no page. The step from our page to `path` looks like the
/// app's own, and another site must not be able to bring that about at will.
async fn arrive(call: &Call, signed_in: &SignedIn, path: &str) -> Page {
    let registers_worker = call.query("worker").is_some()
        && worker::could_register(call)
        && session_cookie::read(call).await?.is_none();
    if !registers_worker {
        return Ok(session_cookie::set_and_redirect(call, signed_in, path));
    }
    let mut response = handoff::onward_page(next::after_sign_in(call, path));
    session_cookie::set(call, signed_in, &mut response);
    Ok(response)
}
