//! The header of `tls.hsts`.

use http::header::STRICT_TRANSPORT_SECURITY;
use http::{HeaderMap, HeaderValue};

/// One year. Subdomains are left out, since other servers may hold them.
const POLICY: HeaderValue = HeaderValue::from_static("max-age=31536000");

/// An app that states a policy of its own keeps it.
pub(in crate::server) fn add(headers: &mut HeaderMap) {
    headers.entry(STRICT_TRANSPORT_SECURITY).or_insert(POLICY);
}
