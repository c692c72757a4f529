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
    let (scheme, rest) = authorization.to_str().ok()?.split_once([' ', '\t'])?;
    scheme.eq_ignore_ascii_case(wanted).then(|| rest.trim())
}
