//! Facts that are read from the head of any request.

use http::header::{HOST, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, Method, Version};

use super::headers::entries;
use super::peer::Peer;
use crate::model::Host;

pub(crate) fn only_reads(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
}

/// WebDAV's two methods that carry a question in their body, and change nothing.
pub(crate) fn is_webdav_query(method: &Method) -> bool {
    matches!(method.as_str(), "PROPFIND" | "REPORT")
}

/// Some clients offer h2c with every request, and mean nothing by it.
pub(crate) fn asks_to_upgrade(headers: &HeaderMap) -> bool {
    entries(headers, UPGRADE).any(|protocol| !protocol.eq_ignore_ascii_case("h2c"))
}

/// The one host that a request names. Before HTTP/1.1 it need name none, and then means the
/// listener.
pub(crate) fn host(request: &Parts, peer: &Peer) -> Option<Host> {
    let mut headers = request.headers.get_all(HOST).iter();
    let header = headers.next();
    let is_repeated = headers.next().is_some();
    if is_repeated {
        return None;
    }
    if let Some(authority) = request.uri.authority() {
        return authority.as_str().parse().ok();
    }
    match header {
        Some(host) => host.to_str().ok()?.parse().ok(),
        None if request.version < Version::HTTP_11 => peer.listener.to_string().parse().ok(),
        None => None,
    }
}
