//! The `next` parameter: the address that a browser returns to after sign-in, and its way there.

use std::sync::Arc;

use uuid::Uuid;

use super::paths::{ENTER, HANDOFF};
use crate::gate::{App, Call, Visit};
use crate::model::Origin;
use crate::web::oauth_paths::{AUTHORIZE, FORMER_SESSION};
use crate::web::{browser, return_address};

/// An address on an app's host, to which the sign-in host may hand a session over.
pub(super) struct AppAddress {
    pub app: Arc<App>,
    pub origin: Origin,
    pub path: String,
}

/// The request's `next`, if it is a path on this host or an address on an app's host; else `/`.
pub(super) fn requested(call: &Call) -> String {
    let Some(next) = call.form("next").or_else(|| call.query("next")) else {
        return "/".into();
    };
    if let Some(path) = return_address::parse(&next, &call.visit.origin) {
        return path;
    }
    match on_app_host(call, &next) {
        Some(AppAddress { origin, path, .. }) => format!("{origin}{path}"),
        None => "/".into(),
    }
}

/// `None` unless the call is at the sign-in host, and `url` is on another host that has an app.
pub(super) fn on_app_host(call: &Call, url: &str) -> Option<AppAddress> {
    let (origin, _) = Origin::split(url)?;
    if !call.visit.is_at_sign_in_host() {
        return None;
    }
    let app = call.gate.apps.read().at(&origin).cloned()?;
    if app.is_portal() || origin == call.visit.origin {
        return None;
    }
    let path = return_address::parse(url, &origin)?;
    Some(AppAddress { app, origin, path })
}

/// Where to send a browser that has its session: to `next`, through a handover or a handoff if
/// the app needs one.
pub(super) fn after_sign_in(call: &Call, next: &str) -> String {
    if let Some(AppAddress { origin, path, .. }) = on_app_host(call, next) {
        return return_address::with_next(&format!("{origin}{ENTER}"), &path);
    }
    let app = &call.visit.app;
    let frontend_keeps_tokens = app
        .dialect
        .is_some_and(|dialect| dialect.frontend_door(&app.config).is_some());
    if frontend_keeps_tokens
        && browser::is_navigation(&call.headers)
        && !next.starts_with("/_doorward")
    {
        return_address::with_next(HANDOFF, next)
    } else {
        next.to_owned()
    }
}

/// Where this browser finds `page`, with `path` on this host to return to.
pub(super) fn at_sign_in_host(visit: &Visit, page: &str, path: &str) -> String {
    let Some(sign_in_host) = visit.sign_in_elsewhere() else {
        return return_address::with_next(page, path);
    };
    let next = format!("{}{path}", visit.origin);
    return_address::with_next(&format!("{sign_in_host}{page}"), &next)
}

/// If `next` is a client's request for a new sign-in: the session that will not do for it.
pub(super) fn former_session(next: &str) -> Option<Uuid> {
    of_authorization(next, FORMER_SESSION)?.parse().ok()
}

/// A parameter of the client's request that `next` leads back to, if it leads to one.
pub(super) fn of_authorization(next: &str, wanted: &str) -> Option<String> {
    let query = next.strip_prefix(AUTHORIZE)?.strip_prefix('?')?;
    let mut parameters = form_urlencoded::parse(query.as_bytes());
    let (_, value) = parameters.find(|(name, _)| name == wanted)?;
    Some(value.into_owned())
}
