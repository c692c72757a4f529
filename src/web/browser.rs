//! Reads what a browser's headers say about a request: who sent it, and what kind it is.

use http::header::{ACCEPT, ORIGIN, REFERER};
use http::{HeaderMap, Method};

use super::headers::entries;
use crate::model::Origin;

/// Whether a person is looking at the answer. Scripts and sockets are never sent to a page.
pub(crate) fn is_page_load(method: &Method, headers: &HeaderMap) -> bool {
    matches!(*method, Method::GET | Method::HEAD) && is_navigation(headers)
}

/// A page load, or a form that a person posts.
pub(crate) fn is_navigation(headers: &HeaderMap) -> bool {
    let wants_html = || {
        headers
            .get_all(ACCEPT)
            .iter()
            .any(|value| value.to_str().is_ok_and(|text| text.contains("text/html")))
    };
    !is_websocket(headers)
        && !headers.contains_key("x-requested-with")
        && headers
            .get("sec-fetch-mode")
            .map_or_else(wants_html, |mode| mode == "navigate")
}

pub(crate) fn is_websocket(headers: &HeaderMap) -> bool {
    // Proxies drop `Upgrade` from the requests by which they ask us, but not the key.
    headers.contains_key("sec-websocket-key") || asks_for_websocket(headers)
}

pub(crate) fn asks_for_websocket(headers: &HeaderMap) -> bool {
    entries(headers, "upgrade").any(|protocol| protocol.eq_ignore_ascii_case("websocket"))
}

/// Whether a browser says that a page of another origin made this request. Clients that say nothing
/// are no browsers.
pub(crate) fn is_cross_origin(own: &Origin, headers: &HeaderMap) -> bool {
    match headers.get("sec-fetch-site").map(|site| site.as_bytes()) {
        Some(b"same-origin" | b"none") => false,
        Some(_) => true,
        // Fetch metadata is not sent over plain HTTP, nor with sockets. TLS may end at a proxy that
        // we were not told of.
        None => match sender(headers) {
            Sender::Unnamed => false,
            Sender::Unreadable => true,
            Sender::Origin(sender) => sender.host != own.host || own.https && !sender.https,
        },
    }
}

pub(crate) fn is_from_one_of(origins: &[Origin], headers: &HeaderMap) -> bool {
    matches!(sender(headers), Sender::Origin(sender) if origins.contains(&sender))
}

/// The page that made a request, according to `Origin` or else `Referer`.
enum Sender {
    Unnamed,
    /// Named, but not as an origin: `null`, for one.
    Unreadable,
    Origin(Origin),
}

fn sender(headers: &HeaderMap) -> Sender {
    let Some(named) = headers.get(ORIGIN).or_else(|| headers.get(REFERER)) else {
        return Sender::Unnamed;
    };
    match Origin::split(&String::from_utf8_lossy(named.as_bytes())) {
        Some((origin, _)) => Sender::Origin(origin),
        None => Sender::Unreadable,
    }
}
