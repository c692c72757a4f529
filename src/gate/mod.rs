//! The decision on each request to a protected app, and the proxy that carries it out.

mod app;
pub(crate) mod browser;
mod call;
mod carried;
pub(crate) mod cookies;
mod dialect;
mod forwarding;
mod headers;
mod path;
mod proxy;
pub(crate) mod reply;
mod routes;
mod rules;
mod visit;
mod watch;

use std::sync::Arc;

pub(crate) use app::App;
pub(crate) use call::Call;
pub(crate) use carried::{Carrier, refuse_forgery};
pub(crate) use dialect::{Dialect, frontend};
use http::HeaderMap;
use parking_lot::RwLock;
pub(crate) use proxy::UpstreamError;
pub(crate) use routes::{Guard, Route, Routes};
pub(crate) use visit::{Peer, Unroutable, Visit};

use crate::config::{Allow, Config, Rule};
use crate::identity::{Error, Grant, Identity, Result};
use crate::model::Caller;

pub(crate) struct Gate {
    pub identity: Identity,
    pub config: Config,
    pub apps: RwLock<Vec<Arc<App>>>,
}

/// Proof that the gate let a request through. The proxy forwards nothing without one.
#[derive(Clone)]
pub(crate) struct Pass {
    /// `None` on a path that anyone may open.
    grant: Option<Arc<Grant>>,
}

impl Gate {
    /// Anything but an explicit allow is an error: sign in first, forbidden, or cannot be decided.
    pub async fn decide(&self, visit: &Visit, headers: &HeaderMap) -> Result<Pass> {
        let rules = rules::applying(&visit.app, &rules::Asked::of(visit, headers))?;
        let found = self.identify(visit, headers).await;
        let grant = found.and_then(|(grant, carrier)| refuse_forgery(visit, headers, carrier).map(|()| grant));
        judge(visit, &rules, grant)
    }

    /// Whether a request that was let through earlier would still be.
    async fn decide_again(&self, visit: &Visit, earlier: &Pass) -> Result<()> {
        let rules = rules::applying(&visit.app, &rules::Asked::of(visit, &HeaderMap::new()))?;
        let grant = match &earlier.grant {
            // The app was told who this is, so the stream ends with them even on a public path.
            Some(grant) => Ok(self.identity.recheck(&grant.caller).await?),
            None => Err(Error::NoCredential),
        };
        judge(visit, &rules, grant).map(drop)
    }

    pub fn apps_open_to(&self, caller: &Caller) -> Vec<Arc<App>> {
        self.apps.read().iter().filter(|app| app.counts_in(caller)).cloned().collect()
    }
}

/// Each reading of the request has its rule, and all must admit it.
fn judge(visit: &Visit, rules: &[&Rule], grant: Result<Arc<Grant>>) -> Result<Pass> {
    if rules.iter().any(|rule| rule.allow == Allow::Nobody) {
        return Err(Error::Forbidden("Nobody may open this address."));
    }
    let admitted = grant.and_then(|grant| {
        let admits = |rule: &&Rule| rules::admit(rule, &visit.app, &grant.caller, visit.only_reads(), visit.address);
        rules.iter().try_for_each(admits).map(|()| grant)
    });
    match admitted {
        Err(_) if rules.iter().all(|rule| rule.allow == Allow::Anyone) => Ok(Pass { grant: None }),
        admitted => Ok(Pass { grant: Some(admitted?) }),
    }
}
