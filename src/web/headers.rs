//! Reads lists in headers, and sets and removes headers.

use http::header::{AsHeaderName, CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue};

/// Sets a header to UTF-8 text. Only a control character could make this fail, and the names that
/// we send hold none.
pub(crate) fn put(headers: &mut HeaderMap, name: HeaderName, value: &str) {
    if let Ok(value) = HeaderValue::from_bytes(value.as_bytes()) {
        headers.insert(name, value);
    }
}

/// Whether there is a header of this name, which is in lower case. A request has few headers, so
/// comparing is quicker than parsing and hashing the name.
pub(crate) fn has(headers: &HeaderMap, name: &str) -> bool {
    headers.keys().any(|found| found.as_str() == name)
}

pub(crate) fn drop_where(headers: &mut HeaderMap, unwanted: impl Fn(&str) -> bool) {
    let names: Vec<HeaderName> = headers
        .keys()
        .filter(|name| unwanted(name.as_str()))
        .cloned()
        .collect();
    for name in names {
        headers.remove(name);
    }
}

/// Removes the headers that describe one connection, and so must not cross a proxy.
pub(crate) fn drop_hop_by_hop(headers: &mut HeaderMap) {
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    if headers.contains_key(CONNECTION) {
        // Nearly every answer names just `keep-alive`, which is dropped below in any case.
        let named: Vec<HeaderName> = entries(headers, CONNECTION)
            .filter(|name| *name != "keep-alive")
            .filter_map(|name| name.parse().ok())
            .collect();
        for name in named {
            headers.remove(name);
        }
        headers.remove(CONNECTION);
    }
    drop_where(headers, |name| {
        matches!(
            name,
            "keep-alive" | "te" | "trailer" | "transfer-encoding" | "upgrade"
        ) || name.starts_with("proxy-")
    });
}

/// The comma-separated entries of all headers of that name, last first. An entry that is not text
/// comes out empty.
pub(crate) fn entries(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let entries = headers
        .get_all(name)
        .iter()
        .rev()
        .flat_map(|value| value.as_bytes().rsplit(|byte| *byte == b','));
    entries.map(|entry| str::from_utf8(entry).unwrap_or_default().trim())
}
