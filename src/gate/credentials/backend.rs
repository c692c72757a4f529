//! Which requests get a backend's credential.

use std::sync::atomic::Ordering::Relaxed;

use http::HeaderMap;

use crate::gate::rules::{self, RequestFacts, path};
use crate::gate::{App, Gate, Pass, Visit};
use crate::identity::{Error, Result};

const NO_PROXY_SECRET: Error = Error::Misconfigured(
    "The proxy did not show its secret, so it gets no credential for this app. \
     Print its config anew with `doorward snippet`.",
);

impl App {
    /// Logs once that a proxy did not show its secret.
    pub(super) fn warn_of_missing_proxy_secret(&self) {
        let has_warned = self.warned_of_proxy_secret.swap(true, Relaxed);
        if !has_warned {
            tracing::warn!(app = self.name(), "{NO_PROXY_SECRET}");
        }
    }
}

impl Gate {
    /// Adds the backend's credential to a request that the rules allow. `is_public` says that they
    /// allow it to anyone.
    pub(crate) async fn with_backend_credential(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
        pass: Pass,
        is_public: bool,
    ) -> Result<Pass> {
        let Some((dialect, backend)) = visit.app.dialect.zip(visit.app.backend.as_ref()) else {
            return Ok(pass);
        };
        let paths = path::folded_readings(visit.path()).ok_or(rules::TOO_MANY_READINGS)?;
        let is_required = paths
            .iter()
            .any(|path| dialect.requires_backend_credential(path));
        let without_credential = |pass, refusal| if is_required { Err(refusal) } else { Ok(pass) };

        let Some(caller) = pass.caller() else {
            return without_credential(pass, Error::NoCredential);
        };
        let is_withheld = paths
            .iter()
            .any(|path| dialect.withholds_backend_credential(path));
        if is_withheld || visit.may_be_diverted(headers) {
            return without_credential(pass, rules::TOO_MANY_READINGS);
        }
        // Through such a route a scoped key could get a credential without scopes.
        if caller.scopes().is_some()
            && rules::is_credential_route(&visit.app, &RequestFacts::of(visit, headers))?
        {
            return Err(rules::CREDENTIAL_ROUTE);
        }
        if !visit.may_receive_secrets {
            visit.app.warn_of_missing_proxy_secret();
            return without_credential(pass, NO_PROXY_SECRET);
        }
        let backends = &self.identity.backends;
        let credential = match backends.credential(backend, &caller.account).await {
            Ok(credential) => credential,
            // The frontend must load, if only to show what is wrong.
            Err(error) if is_public => return without_credential(pass, error),
            Err(error) => return Err(error),
        };
        let backend_credential = Some(dialect.backend_credential(&credential, headers));
        Ok(Pass {
            backend_credential,
            ..pass
        })
    }
}
