//! Reads the `Authorization` header.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderValue;

pub(crate) fn bearer(authorization: &HeaderValue) -> Option<&str> {
    after_scheme(authorization, "bearer")
}

pub(crate) fn basic_password(authorization: &HeaderValue) -> Option<String> {
    let pair = BASE64_STANDARD
        .decode(after_scheme(authorization, "basic")?)
        .ok()?;
    Some(String::from_utf8_lossy(&pair).split_once(':')?.1.to_owned())
}

fn after_scheme<'a>(authorization: &'a HeaderValue, wanted: &str) -> Option<&'a str> {
    let (scheme, rest) = authorization.to_str().ok()?.split_once([' ', '\t'])?;
    scheme.eq_ignore_ascii_case(wanted).then(|| rest.trim())
}
