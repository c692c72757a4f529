//! What browsers tell of a request, and where they may be sent.

use http::header::{self, ACCEPT, ORIGIN, REFERER};
use http::{HeaderMap, Method};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{cookies, forwarding};
use crate::gate::Visit;
use crate::model::{Origin, Secret};

/// The longest path and query that a sign-in leads back to, once percent-encoded.
const RETURN_ADDRESS_BYTES: usize = 8 << 10;

/// Whether a person is looking at the answer. Scripts and sockets are never sent to a page.
pub(crate) fn is_page_load(method: &Method, headers: &HeaderMap) -> bool {
    matches!(*method, Method::GET | Method::HEAD) && is_navigation(headers)
}

/// A page load, or a form that a person posts.
pub(crate) fn is_navigation(headers: &HeaderMap) -> bool {
    let wants_html =
        || headers.get_all(ACCEPT).iter().any(|value| value.to_str().is_ok_and(|text| text.contains("text/html")));
    !is_websocket(headers)
        && !headers.contains_key("x-requested-with")
        && headers.get("sec-fetch-mode").map_or_else(wants_html, |mode| mode == "navigate")
}

pub(crate) fn is_websocket(headers: &HeaderMap) -> bool {
    // Proxies drop `Upgrade` from the requests by which they ask us, but not the key.
    headers.contains_key("sec-websocket-key") || asks_for_websocket(headers)
}

pub(crate) fn asks_for_websocket(headers: &HeaderMap) -> bool {
    forwarding::entries(headers, "upgrade").any(|protocol| protocol.eq_ignore_ascii_case("websocket"))
}

/// Whether a browser says that a page of another origin made this request. Clients that say nothing are no browsers.
pub(crate) fn is_cross_origin(visit: &Visit, headers: &HeaderMap) -> bool {
    match headers.get("sec-fetch-site").map(|site| site.as_bytes()) {
        Some(b"same-origin" | b"none") => false,
        Some(_) => true,
        // Fetch metadata is not sent over plain HTTP, nor with sockets. TLS may end at a proxy that we were not told of.
        None => sender(headers).is_some_and(|sender| {
            sender.is_none_or(|sender| sender.host != visit.origin.host || visit.origin.https && !sender.https)
        }),
    }
}

/// Whether another origin is using the browser's cookie to write to the app or to open a socket.
pub(crate) fn rides_on_cookie(visit: &Visit, headers: &HeaderMap) -> bool {
    let is_socket = is_websocket(headers);
    if visit.only_reads() && !is_socket {
        return false;
    }
    let is_null = headers.get(ORIGIN).is_some_and(|origin| origin == "null");
    let excused = is_null && visit.app.config.danger_allow_null_origin || is_allowed_origin(visit, headers);
    is_cross_origin(visit, headers) && !excused
}

/// The native API's check on a write that carries its cookie.
pub(crate) fn repeats_csrf_cookie(headers: &HeaderMap) -> bool {
    let sent = headers.get("x-csrf-token").and_then(|value| value.to_str().ok()).filter(|sent| !sent.is_empty());
    sent.is_some_and(|sent| cookies::values(headers, cookies::CSRF).any(|kept| Secret::from(kept) == sent.into()))
}

pub(crate) fn is_allowed_origin(visit: &Visit, headers: &HeaderMap) -> bool {
    sender(headers).flatten().is_some_and(|sender| visit.app.config.allowed_origins.contains(&sender))
}

/// The headers that let a listed origin's scripts call Doorward's APIs. Empty for any other.
pub(crate) fn cors(visit: &Visit, headers: &HeaderMap) -> HeaderMap {
    let Some(origin) = headers.get(ORIGIN).filter(|_| is_allowed_origin(visit, headers)) else {
        return HeaderMap::new();
    };
    let fixed = [
        (header::ACCESS_CONTROL_ALLOW_CREDENTIALS, "true"),
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, PATCH, DELETE"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "Authorization, Content-Type, X-API-Key, X-CSRF-Token, X-Request-ID"),
        (header::VARY, "Origin"),
    ];
    let fixed = fixed.map(|(name, value)| (name, http::HeaderValue::from_static(value)));
    fixed.into_iter().chain([(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone())]).collect()
}

/// `Some(None)` if the request names its sender, but as no origin that can be read.
fn sender(headers: &HeaderMap) -> Option<Option<Origin>> {
    let named = headers.get(ORIGIN).or_else(|| headers.get(REFERER))?;
    Some(Origin::split(&String::from_utf8_lossy(named.as_bytes())).map(|(origin, _)| origin))
}

/// `next` as a path on `own`, with its query and fragment, or `None` if it could lead anywhere else or is too long.
pub(crate) fn return_path(next: &str, own: &Origin) -> Option<String> {
    const UNSAFE: &AsciiSet = &CONTROLS.add(b' ');
    let path = match Origin::split(next) {
        Some((origin, "")) if origin == *own => "/",
        Some((origin, path)) if origin == *own => path,
        _ => next,
    };
    let before_query = path.split(['?', '#']).next().unwrap_or_default();
    let stays = path.starts_with('/') && !path.starts_with("//") && !before_query.contains('\\');
    if !stays || path.len() > RETURN_ADDRESS_BYTES || path.contains(char::is_control) {
        return None;
    }
    let encoded = utf8_percent_encode(path, UNSAFE).to_string();
    (encoded.len() <= RETURN_ADDRESS_BYTES).then_some(encoded)
}

/// A request's own target as a return address. `/.` keeps a doubled slash from being read as the start of a host.
pub(crate) fn own_target(visit: &Visit) -> String {
    if visit.target.as_str().len() > RETURN_ADDRESS_BYTES {
        return "/".into();
    }
    format!("{}{}", if visit.path().starts_with("//") { "/." } else { "" }, visit.target)
}

/// `page`, with the address to return to afterwards.
pub(crate) fn with_next(page: &str, next: &str) -> String {
    match next {
        "/" => page.into(),
        _ => form_urlencoded::Serializer::for_suffix(format!("{page}?"), page.len() + 1)
            .append_pair("next", next)
            .finish(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_return_address_never_leaves_the_site_as_a_browser_reads_it() {
        let own: Origin = "https://app.example".parse().unwrap();
        let base = url::Url::parse("https://app.example/_doorward/login").unwrap();
        let pieces = [
            "/",
            "/",
            "\\",
            "https:",
            "https://app.example",
            "evil.test",
            "@",
            ".",
            "..",
            "\t",
            "\n",
            " ",
            "?",
            "#",
            "%2f",
            "／",
        ];
        let mut rng = fastrand::Rng::with_seed(6);
        let mut accepted = 0;
        for _ in 0..50_000 {
            let next: String = (0..rng.usize(1..7)).filter_map(|_| rng.choice(pieces)).collect();
            if let Some(path) = return_path(&next, &own) {
                assert_eq!(base.join(&path).unwrap().origin(), base.origin(), "{next:?}");
                http::HeaderValue::try_from(path).unwrap().to_str().unwrap();
                accepted += 1;
            }
        }
        assert!(accepted > 1000);
    }
}
