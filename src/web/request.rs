//! Facts that are read from the head of any request.

use http::header::HOST;
use http::request::Parts;
use http::{HeaderMap, Method, Version};

use super::headers::entries;
use super::peer::Peer;
use crate::model::Host;

pub(crate) fn only_reads(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
}

/// Some clients offer h2c with every request, and mean nothing by it.
pub(crate) fn asks_to_upgrade(headers: &HeaderMap) -> bool {
    entries(headers, "upgrade").any(|protocol| !protocol.eq_ignore_ascii_case("h2c"))
}

pub(crate) fn host(request: &Parts, peer: &Peer) -> Option<Host> {
    let mut given = request.headers.get_all(HOST).iter();
    match (request.uri.authority(), given.next(), given.next()) {
        (_, _, Some(_)) => None,
        (Some(authority), ..) => authority.as_str().parse().ok(),
        (None, Some(host), _) => host.to_str().ok()?.parse().ok(),
        (None, None, _) if request.version < Version::HTTP_11 => {
            peer.listener.to_string().parse().ok()
        }
        (None, None, _) => None,
    }
}
