//! Hands tokens to an app's frontend that keeps its own, in storage or in cookies.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};

use crate::gate::Call;
use crate::model::Secret;
use crate::pages::notice::Page;
use crate::pages::paths::LOGIN;
use crate::pages::{next, session_cookie};
use crate::web::page::render;
use crate::web::{reply, return_address};

#[derive(Template)]
#[template(path = "handoff.html")]
struct Handoff {
    next: String,
    /// What the script puts into the browser's storage, by key.
    entries: Vec<(&'static str, Secret)>,
}

/// A page that only runs our script, which then goes on to `next`.
pub(super) fn onward_page(next: String) -> Response {
    let entries = Vec::new();
    render(StatusCode::OK, &Handoff { next, entries })
}

pub(super) async fn show(call: Call) -> Page {
    let app = &call.visit.app;
    let door = app
        .dialect
        .and_then(|dialect| dialect.frontend_door(&app.config));
    let (Some(dialect), Some(door)) = (app.dialect, door) else {
        return Ok(reply::redirect(StatusCode::FOUND, &next::requested(&call)));
    };
    let Some(grant) = session_cookie::read(&call).await? else {
        let login = return_address::with_next(LOGIN, &next::requested(&call));
        return Ok(reply::redirect(StatusCode::FOUND, &login));
    };

    let handover = &call.identity().handover;
    let me = call.me(grant);
    let signed_in = handover.derive_session(&me, &call.attempt(door)).await?;
    let mut headers = HeaderMap::new();
    let entries = dialect.hand_off(&call, &signed_in, &mut headers);
    let next = next::requested(&call);
    let response = if entries.is_empty() {
        reply::redirect(StatusCode::FOUND, &next)
    } else {
        render(StatusCode::OK, &Handoff { next, entries })
    };
    Ok((headers, response).into_response())
}
