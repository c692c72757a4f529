//! Translates between the address at which clients reach an app, and the one that the app takes for
//! its own.

use http::header::{HOST, LOCATION, ORIGIN, REFERER};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::gate::Visit;
use crate::model::Origin;
use crate::web::headers::put;

/// Where WebDAV moves or copies to.
const DESTINATION: HeaderName = HeaderName::from_static("destination");

/// Without `preserve_host`, sends the app its own `Host`. The app compares other headers with that,
/// so those follow, but only where they name the app itself. Another origin stays another.
pub(super) fn to_app(headers: &mut HeaderMap, visit: &Visit, inside: &Origin) {
    let config = &visit.app.config;
    if config.preserve_host {
        return;
    }
    put(headers, HOST, &inside.host.to_string());

    // A page on the visitor's own machine can have the very origin that the app now takes for its
    // own.
    let is_lookalike = single_url(headers, &ORIGIN).is_some_and(|(origin, _)| {
        origin.host == inside.host
            && !is_same_origin(&origin, &visit.origin)
            && !config.allowed_origins.contains(&origin)
    });
    for name in [ORIGIN, REFERER, DESTINATION] {
        if let Some((origin, rest)) = single_url(headers, &name)
            && is_same_origin(&origin, &visit.origin)
        {
            let url = format!("{inside}{rest}");
            put(headers, name, &url);
        }
    }
    if is_lookalike {
        headers.insert(ORIGIN, HeaderValue::from_static("null"));
    }
}

/// An app that was not shown the outside host redirects to its own address, which would lead around
/// the gate.
pub(super) fn from_app(headers: &mut HeaderMap, visit: &Visit, inside: &Origin) {
    if let Some((origin, rest)) = single_url(headers, &LOCATION)
        && origin == *inside
    {
        let outside = format!("{}{rest}", visit.origin);
        put(headers, LOCATION, &outside);
    }
}

/// TLS may end at a proxy that we were not told of, so `named` may be HTTPS where `own` is not.
fn is_same_origin(named: &Origin, own: &Origin) -> bool {
    named.host == own.host && (named.https || !own.https)
}

/// The origin and the rest of the URL in a header that is not repeated.
fn single_url<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<(Origin, &'a str)> {
    let mut values = headers.get_all(name).iter();
    match (values.next(), values.next()) {
        (Some(value), None) => Origin::split(str::from_utf8(value.as_bytes()).ok()?),
        _ => None,
    }
}
