//! Reads what a browser's headers say about a request: who sent it, and what kind it is.

use std::borrow::Cow;

use http::header::{ACCEPT, ORIGIN, REFERER, SEC_WEBSOCKET_KEY, UPGRADE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::headers::entries;
use crate::model::Origin;

static FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");

/// Programs that answer a password challenge by themselves, though their `User-Agent` starts as a
/// browser's does.
const NATIVE_CLIENTS: [&str; 5] = [
    "Thunderbird/",
    "Betterbird/",
    "mirall/",
    "Nextcloud-",
    "PowerShell/",
];

/// Whether a challenge for a password could raise a browser's dialog. Over plain HTTP a browser
/// sends no fetch metadata and perhaps no referrer, and then only its name tells.
pub(crate) fn is_browser(headers: &HeaderMap) -> bool {
    const SIGNS: [&str; 4] = [
        "sec-fetch-site",
        "sec-fetch-mode",
        "sec-fetch-dest",
        "origin",
    ];
    let agent = user_agent(headers);
    if NATIVE_CLIENTS.iter().any(|name| agent.contains(name)) {
        return false;
    }
    agent.starts_with("Mozilla/")
        || SIGNS.iter().any(|name| headers.contains_key(*name))
        || is_marked_as_script(headers)
}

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
    let wants_page = headers
        .get(&FETCH_MODE)
        .map_or_else(wants_html, |mode| mode == "navigate");
    wants_page
        && !is_websocket(headers)
        && !is_marked_as_script(headers)
        // Java asks for HTML unless its program says otherwise.
        && !user_agent(headers).starts_with("Java/")
}

/// Scripts put `XMLHttpRequest` or the like in this header. Android's WebView puts the app's
/// package there, like `com.example.app`, and on page loads too.
fn is_marked_as_script(headers: &HeaderMap) -> bool {
    let is_package = |value: &[u8]| value.is_empty() || value.contains(&b'.');
    let mut values = headers.get_all("x-requested-with").iter();
    values.any(|value| !is_package(value.as_bytes()))
}

fn user_agent(headers: &HeaderMap) -> Cow<'_, str> {
    let agent = headers.get(USER_AGENT).map(HeaderValue::as_bytes);
    String::from_utf8_lossy(agent.unwrap_or_default())
}

pub(crate) fn is_websocket(headers: &HeaderMap) -> bool {
    // Proxies drop `Upgrade` from the requests by which they ask us, but not the key.
    headers.contains_key(SEC_WEBSOCKET_KEY) || asks_for_websocket(headers)
}

pub(crate) fn asks_for_websocket(headers: &HeaderMap) -> bool {
    entries(headers, UPGRADE).any(|protocol| protocol.eq_ignore_ascii_case("websocket"))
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
