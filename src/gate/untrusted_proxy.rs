//! Notices a tunnel or proxy that ends TLS but is missing from `trusted_proxies`. Doorward then
//! takes the site for plain HTTP, and nothing else would say why.

use std::net::IpAddr;

use http::HeaderMap;
use parking_lot::Mutex;

use super::Gate;
use crate::model::{MINUTE, Timestamp};
use crate::web::forwarding;
use crate::web::peer::Peer;

const MINUTES_BETWEEN_WARNINGS: u32 = 10;

#[derive(Debug, thiserror::Error)]
#[error(
    "A proxy or tunnel at {0} says that this site uses HTTPS, but it is not in Doorward's \
     trusted_proxies. So a sign-in may end at an http:// address, and all visitors count as one. \
     If it is your proxy, add trusted_proxies = [\"{0}\"] to the settings, and restart Doorward."
)]
pub(crate) struct UntrustedProxy(IpAddr);

impl UntrustedProxy {
    pub fn of(peer: &Peer, headers: &HeaderMap) -> Option<Self> {
        let is_ignored = !peer.trusted && !peer.tls && forwarding::claims_https(headers);
        is_ignored.then_some(Self(peer.address))
    }
}

/// When the next warning is due. Any client can pose as such a proxy.
#[derive(Default)]
pub(super) struct NextWarning(Mutex<Timestamp>);

impl NextWarning {
    fn take(&self, now: Timestamp) -> bool {
        let mut due_at = self.0.lock();
        if now < *due_at {
            return false;
        }
        *due_at = now + MINUTE * MINUTES_BETWEEN_WARNINGS;
        true
    }
}

impl Gate {
    pub fn warn_of_untrusted_proxy(&self, peer: &Peer, headers: &HeaderMap) {
        if let Some(proxy) = UntrustedProxy::of(peer, headers)
            && self.next_proxy_warning.take(self.identity.now())
        {
            tracing::warn!("{proxy}");
        }
    }
}

#[test]
fn a_warning_is_repeated_after_ten_minutes() {
    let next = NextWarning::default();
    let start = Timestamp::from_seconds(1000);
    let taken = [0, 0, 9, 10, 11].map(|minutes| next.take(start + MINUTE * minutes));
    assert_eq!(taken, [true, false, false, true, false]);
}
