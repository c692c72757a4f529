//! Reads and sets cookies.

pub(crate) mod tabs;

use std::time::Duration;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use crate::model::Origin;

pub(crate) const PREFIX: &str = "doorward_";
pub(crate) const SESSION: &str = "doorward_session";
pub(crate) const DEVICE: &str = "doorward_device";
pub(crate) const SETUP: &str = "doorward_setup";
pub(crate) const FORM: &str = "doorward_form";

/// Ties the two halves of a sign-in that leaves this host to one browser.
pub(crate) const FLOW: &str = "doorward_flow";

// The native API's cookies.
pub(crate) const ACCESS: &str = "freesdn_access";
pub(crate) const REFRESH: &str = "freesdn_refresh";
pub(crate) const CSRF: &str = "freesdn_csrf";

const MAX_CANDIDATES: usize = 4;

/// A cookie of ours. It never names a `Domain`, and is `Secure` exactly when the browser came by
/// HTTPS.
pub(crate) struct Cookie<'a> {
    pub name: &'a str,
    pub value: &'a str,
    pub path: &'a str,
    pub life: Duration,
}

impl<'a> Cookie<'a> {
    pub fn new(name: &'a str, value: &'a str, life: Duration) -> Self {
        Self {
            name,
            value,
            path: "/",
            life,
        }
    }

    pub fn at(self, path: &'a str) -> Self {
        Self { path, ..self }
    }

    pub fn removal(name: &'a str) -> Self {
        Self::new(name, "", Duration::ZERO)
    }

    pub fn set(self, origin: &Origin, headers: &mut HeaderMap) {
        let Self {
            name,
            value,
            path,
            life,
        } = self;
        let secure = if origin.https { "; Secure" } else { "" };
        // Scripts repeat the CSRF cookie in a header.
        let http_only = if name == CSRF { "" } else { "; HttpOnly" };
        let line = format!(
            "{name}={value}{http_only}; Max-Age={}; Path={path}; SameSite=Lax{secure}",
            life.as_secs()
        );
        if let Ok(line) = HeaderValue::try_from(line) {
            headers.append(SET_COOKIE, line);
        }
    }
}

/// The value of each cookie of that name, in the order sent.
pub(crate) fn values<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a str> {
    let named = pairs(headers)
        .map(split)
        .filter(move |(found, _)| *found == name.as_bytes());
    named
        .filter_map(|(_, value)| str::from_utf8(value).ok())
        .map(|value| value.trim_matches('"'))
}

/// The values worth trying as a credential. A sibling host or a script can plant a cookie of the
/// same name, which must not hide the real one.
pub(crate) fn candidates<'a>(
    headers: &'a HeaderMap,
    name: &'a str,
) -> impl Iterator<Item = &'a str> {
    values(headers, name).take(MAX_CANDIDATES)
}

/// Like [`candidates`], for the cookie `NAME.INSTALL`.
pub(crate) fn renamed<'a>(
    headers: &'a HeaderMap,
    name: &'a str,
    install: &'a str,
) -> impl Iterator<Item = &'a str> {
    let is_renamed = |found: &[u8]| {
        let rest = found.strip_prefix(name.as_bytes());
        rest.and_then(|rest| rest.strip_prefix(b".")) == Some(install.as_bytes())
    };
    let named = pairs(headers)
        .map(split)
        .filter(move |(found, _)| is_renamed(found));
    named
        .filter_map(|(_, value)| str::from_utf8(value).ok())
        .take(MAX_CANDIDATES)
}

/// Each `name=value` of all `Cookie` lines.
pub(crate) fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let pairs = headers
        .get_all(COOKIE)
        .iter()
        .flat_map(|line| between_semicolons(line.as_bytes()));
    pairs
        .map(<[u8]>::trim_ascii)
        .filter(|pair| !pair.is_empty())
}

/// The name and the value of a pair.
pub(crate) fn split(pair: &[u8]) -> (&[u8], &[u8]) {
    let (name, value) = split_at_first(b'=', pair);
    (name.trim_ascii(), value.trim_ascii())
}

fn between_semicolons(mut line: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        if line.is_empty() {
            return None;
        }
        let (piece, rest) = split_at_first(b';', line);
        line = rest;
        Some(piece)
    })
}

/// Each check reads all of a browser's cookies, so this searches many bytes at a time.
fn split_at_first(separator: u8, text: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memchr(separator, text) {
        Some(position) => (&text[..position], &text[position + 1..]),
        None => (text, &[]),
    }
}

#[test]
fn cookies_end_at_each_semicolon_and_names_at_the_first_equals_sign() {
    let mut headers = HeaderMap::new();
    for line in [";; a = 1=2 ;b;", "", "=c; d="] {
        headers.append(COOKIE, HeaderValue::from_static(line));
    }
    let found: Vec<_> = pairs(&headers).map(split).collect();
    let expected = [("a", "1=2"), ("b", ""), ("", "c"), ("d", "")];
    let expected = expected.map(|(name, value)| (name.as_bytes(), value.as_bytes()));
    assert_eq!(found, expected);
}
