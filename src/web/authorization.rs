//! Reads the `Authorization` header.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderValue;

pub(crate) fn bearer(authorization: &HeaderValue) -> Option<&str> {
    after_scheme(authorization, "bearer")
}

pub(crate) fn basic_password(authorization: &HeaderValue) -> Option<String> {
    basic_credentials(authorization).map(|(_, password)| password)
}

/// The name and the password.
pub(crate) fn basic_credentials(authorization: &HeaderValue) -> Option<(String, String)> {
    let encoded = after_scheme(authorization, "basic")?;
    let decoded = BASE64_STANDARD.decode(encoded).ok()?;
    let pair = String::from_utf8_lossy(&decoded);
    let (name, password) = pair.split_once(':')?;
    Some((name.to_owned(), password.to_owned()))
}

fn after_scheme<'a>(authorization: &'a HeaderValue, wanted: &str) -> Option<&'a str> {
    let scheme = authorization.as_bytes().get(..wanted.len())?;
    if !scheme.eq_ignore_ascii_case(wanted.as_bytes()) {
        return None;
    }
    let text = authorization.to_str().ok()?;
    let rest = text[wanted.len()..].strip_prefix([' ', '\t'])?;
    Some(rest.trim())
}

#[test]
fn a_scheme_is_a_whole_word_in_any_case() {
    for (header, token) in [
        ("bEARER \t a b ", Some("a b")),
        ("Bearer\ta", Some("a")),
        ("Bearer ", Some("")),
        ("Bearer", None),
        ("Bearers a", None),
        ("Bear a", None),
        ("Bearer ü", None),
    ] {
        let value = HeaderValue::from_bytes(header.as_bytes()).unwrap();
        assert_eq!(bearer(&value), token, "{header:?}");
    }
}
