//! Lets the scripts of listed origins call us.

use super::browser;
use crate::model::Origin;
use http::HeaderMap;
use http::header::{self, ORIGIN};

/// The headers that let a listed origin's scripts call Doorward's APIs. Empty for any other.
pub(crate) fn headers(allowed: &[Origin], headers: &HeaderMap) -> HeaderMap {
    let Some(origin) = headers
        .get(ORIGIN)
        .filter(|_| browser::is_from_one_of(allowed, headers))
    else {
        return HeaderMap::new();
    };
    let fixed = [
        (header::ACCESS_CONTROL_ALLOW_CREDENTIALS, "true"),
        (
            header::ACCESS_CONTROL_ALLOW_METHODS,
            "GET, POST, PUT, PATCH, DELETE",
        ),
        (
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            "Authorization, Content-Type, X-API-Key, X-CSRF-Token, X-Request-ID",
        ),
        (header::VARY, "Origin"),
    ];
    let fixed = fixed.map(|(name, value)| (name, http::HeaderValue::from_static(value)));
    fixed
        .into_iter()
        .chain([(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone())])
        .collect()
}
