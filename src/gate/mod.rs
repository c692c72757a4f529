//! The decision on each request to a protected app, and the proxy that carries it out.

mod app;
pub(crate) mod browser;
mod call;
pub(crate) mod cookies;
mod forwarding;
mod headers;
mod proxy;
pub(crate) mod reply;
mod visit;
mod watch;

use std::sync::Arc;

pub(crate) use app::App;
pub(crate) use call::Call;
use http::HeaderMap;
pub(crate) use proxy::UpstreamError;
pub(crate) use visit::{Peer, Unroutable, Visit};

use crate::config::Config;
use crate::identity::{Credential, Error, Grant, Identity, Result};
use crate::model::{Caller, SessionKind};

pub(crate) struct Gate {
    pub identity: Identity,
    pub config: Config,
}

/// Proof that the gate let a request through. The proxy forwards nothing without one.
pub(crate) struct Pass {
    grant: Arc<Grant>,
}

impl Gate {
    /// Anything but an explicit allow is an error: sign in first, forbidden, or cannot be decided.
    pub async fn decide(&self, visit: &Visit, headers: &HeaderMap) -> Result<Pass> {
        let grant = self.browser_session(visit, headers).await?;
        if browser::rides_on_cookie(visit, headers) {
            return Err(Error::Forbidden(
                "This request comes from another origin. If the app should take it, list that one in allowed_origins.",
            ));
        }
        admit(visit, &grant.caller).map(|()| Pass { grant })
    }

    /// Whether a request that was let through earlier would still be.
    async fn decide_again(&self, visit: &Visit, earlier: &Grant) -> Result<()> {
        admit(visit, &self.identity.recheck(&earlier.caller).await?.caller)
    }

    pub async fn browser_session(&self, visit: &Visit, headers: &HeaderMap) -> Result<Arc<Grant>> {
        let mut found = Err(Error::NoCredential);
        // A sibling host or a script can plant a cookie of the same name, which must not hide the real one.
        for handle in cookies::values(headers, &visit.app.cookie).take(4) {
            found =
                self.identity.authenticate(visit.app.name(), Credential::Handle(SessionKind::Browser, handle)).await;
            if !matches!(found, Err(Error::BadCredential | Error::Disabled)) {
                break;
            }
        }
        found.map_err(Error::into_ended_session)
    }
}

fn admit(visit: &Visit, caller: &Caller) -> Result<()> {
    if !caller.belongs_to(visit.app.name(), visit.app.config.organization.as_deref()) {
        return Err(Error::Forbidden("Your account may not open this app. An administrator can admit it."));
    }
    Ok(())
}
