//! Lets the scripts of listed origins call us.

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::browser;
use crate::model::Origin;

const FIXED: [(HeaderName, &str); 4] = [
    (ACCESS_CONTROL_ALLOW_CREDENTIALS, "true"),
    (
        ACCESS_CONTROL_ALLOW_METHODS,
        "GET, POST, PUT, PATCH, DELETE",
    ),
    (
        ACCESS_CONTROL_ALLOW_HEADERS,
        "Authorization, Content-Type, X-API-Key, X-CSRF-Token, X-Request-ID",
    ),
    (VARY, "Origin"),
];

/// The headers that let a listed origin's scripts call Doorward's APIs. Empty for any other.
pub(crate) fn headers(allowed: &[Origin], headers: &HeaderMap) -> HeaderMap {
    let mut reply = HeaderMap::new();
    if let Some(origin) = headers.get(ORIGIN)
        && browser::is_from_one_of(allowed, headers)
    {
        for (name, value) in FIXED {
            reply.insert(name, HeaderValue::from_static(value));
        }
        reply.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    }
    reply
}
