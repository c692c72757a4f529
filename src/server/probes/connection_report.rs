//! Tells a caller how its own request arrived, so that `doorward doctor` can judge a proxy. A
//! trusted proxy's address stays hidden. The verify routes name an untrusted one as well.

use std::net::IpAddr;
use std::sync::Arc;

use http::Version;
use http::request::Parts;
use serde::{Deserialize, Serialize};

use crate::gate::{Gate, Visit};
use crate::web::forwarding::{FORWARDED_FOR, is_proxy_header};
use crate::web::peer::Peer;

pub(crate) const CONNECTION_PROBE: &str = "/_doorward/connection";

#[derive(Deserialize, Serialize)]
pub(crate) struct ConnectionReport {
    pub via: Via,
    /// Whether the last hop was encrypted.
    pub tls: bool,
    /// What Doorward takes for the request's origin. `None` if no app is there.
    pub origin: Option<String>,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Via {
    /// As far as the request shows.
    Direct,
    TrustedProxy,
    /// It is trusted, but sends no `X-Forwarded-For`.
    SilentProxy,
    UntrustedProxy(IpAddr),
}

impl ConnectionReport {
    pub(in crate::server) fn of(request: &Parts, peer: &Arc<Peer>, gate: &Gate) -> Self {
        let headers = &request.headers;
        // HTTP/1.0 is what an unconfigured nginx speaks.
        let is_proxied = headers.keys().any(is_proxy_header) || request.version < Version::HTTP_11;
        let via = if !is_proxied {
            Via::Direct
        } else if !peer.trusted {
            Via::UntrustedProxy(peer.address)
        } else if headers.contains_key(&FORWARDED_FOR) {
            Via::TrustedProxy
        } else {
            Via::SilentProxy
        };
        let visit = Visit::new(request, peer, gate).ok();
        Self {
            via,
            tls: peer.tls,
            origin: visit.map(|visit| visit.origin.to_string()),
        }
    }
}
