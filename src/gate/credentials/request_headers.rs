//! Which requests get an app's `request_headers`, whose values are the app's own credentials.

use crate::config::RequestHeader;
use crate::gate::{Holder, Pass, Visit};

impl Pass {
    /// The fixed headers for this request. A stranger gets none, or an open path would open the app
    /// with all the rights of its credential.
    pub fn request_headers<'a>(&self, visit: &'a Visit) -> &'a [RequestHeader] {
        let headers = &visit.app.config.headers.request;
        let is_stranger = match self.holder {
            Holder::Account(_) | Holder::Setup | Holder::Bridge(_) => false,
            Holder::Anyone { .. } | Holder::Guest(_) | Holder::Preflight | Holder::Public => true,
        };
        if headers.is_empty() || is_stranger || !visit.takes_secret_headers() {
            return &[];
        }
        headers
    }
}

impl Visit {
    /// Whether a header that is added to this request reaches the app alone.
    pub(super) fn takes_secret_headers(&self) -> bool {
        if is_echoed(self) {
            return false;
        }
        if !self.may_receive_secrets {
            self.app.warn_of_missing_proxy_secret();
        }
        self.may_receive_secrets
    }
}

/// Whether the app might answer with the request's own headers.
fn is_echoed(visit: &Visit) -> bool {
    let method = visit.method.as_str();
    method.eq_ignore_ascii_case("TRACE") || method.eq_ignore_ascii_case("TRACK")
}
