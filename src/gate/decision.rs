//! The one access decision.

use std::sync::Arc;

use http::HeaderMap;

use super::apps::app::App;
use super::pass::{Holder, Pass};
use super::rules::{self, Match};
use super::visit::Visit;
use super::{Gate, credentials};
use crate::identity::{Credential, Error, Grant, Result};

impl Gate {
    /// Anything but an explicit allow is an error: sign in first, forbidden, or cannot be decided.
    pub async fn decide(&self, visit: &Visit, headers: &HeaderMap) -> Result<Pass> {
        let decision =
            match rules::refuse_claimed_route(&visit.app, &rules::Asked::of(visit, headers)) {
                Ok(()) => self.authorize(visit, headers).await,
                Err(refusal) => Err(refusal),
            };
        let metrics = self.identity.metrics();
        match &decision {
            Ok(_) => metrics.allowed.inc(),
            Err(error) if error.is_outage() => metrics.undecided.inc(),
            Err(error) if error.asks_to_sign_in() => metrics.asked_to_sign_in.inc(),
            Err(_) => metrics.forbidden.inc(),
        };
        decision
    }

    /// The decision itself. A dialect's handler asks it before it passes one of its own routes on to the app.
    pub async fn authorize(&self, visit: &Visit, headers: &HeaderMap) -> Result<Pass> {
        let asked = rules::Asked::of(visit, headers);
        let mut rules = rules::applying(&visit.app, &asked)?;
        credentials::page_cookie::close_diverted_paths(visit, headers, &mut rules);
        let grant = self.caller_of(visit, headers).await;
        let pass = match judge(&visit.app, &asked, &rules, grant) {
            Ok(grant) => Pass::new(Holder::Account(grant)),
            Err(_)
                if is_left_to_app(&visit.app, &rules)
                    && let Some(name) = Box::pin(self.bridge_caller(visit, headers)).await? =>
            {
                Pass::new(Holder::Bridge(name))
            }
            Err(refusal) => {
                Box::pin(self.without_account(
                    visit,
                    &rules,
                    visit.is_local(headers, &self.config),
                    refusal,
                ))
                .await?
            }
        };
        if visit.app.backend.is_none() {
            return Ok(pass);
        }
        let is_public = rules.iter().all(Match::is_public);
        Box::pin(self.with_backend_credential(visit, headers, pass, is_public)).await
    }

    /// Whether a request that was let through earlier would still be.
    pub async fn decide_again(&self, visit: &Visit, earlier: &Pass) -> Result<()> {
        let app = self
            .apps
            .read()
            .named(visit.app.name())
            .cloned()
            .ok_or(Error::Forbidden("This app has been removed."))?;
        let visit = &Visit {
            app,
            ..visit.clone()
        };
        let asked = rules::Asked::of(visit, &HeaderMap::new());
        let rules = rules::applying(&visit.app, &asked)?;
        match &earlier.holder {
            // The app was told who this is, so the stream ends with them even on a public path.
            Holder::Account(grant) => judge(
                &visit.app,
                &asked,
                &rules,
                self.identity.credentials.recheck(&grant.caller).await,
            )
            .map(drop),
            Holder::Anyone { local } => self
                .without_account(visit, &rules, *local, Error::NoCredential)
                .await
                .map(drop),
            Holder::Setup => Ok(()),
            Holder::Public | Holder::Bridge(_) => is_left_to_app(&visit.app, &rules)
                .then_some(())
                .ok_or(Error::NoCredential),
        }
    }

    /// Whether the app's sign-in is off, or not set up yet while the caller is local.
    pub async fn stands_open(&self, app: &App, local: bool) -> Result<bool> {
        let Some(dialect) = app.dialect else {
            return Ok(false);
        };
        Ok(self.config.public
            || dialect.can_switch_off()
                && self.identity.app_switch.state(app.name()).await?.is_some()
            || local && dialect.is_open_before_setup() && self.identity.setup.is_fresh().await?)
    }

    async fn without_account(
        &self,
        visit: &Visit,
        rules: &[Match<'_>],
        local: bool,
        refusal: Error,
    ) -> Result<Pass> {
        let is_public_path = rules.iter().all(Match::is_public);
        if is_public_path
            || is_left_to_app(&visit.app, rules) && self.stands_open(&visit.app, local).await?
        {
            return Ok(Pass::new(if self.config.public {
                Holder::Public
            } else {
                Holder::Anyone { local }
            }));
        }
        let awaits_setup = is_left_to_app(&visit.app, rules)
            && visit
                .app
                .dialect
                .is_some_and(|dialect| dialect.is_open_before_setup());
        Err(if awaits_setup && self.identity.setup.is_fresh().await? {
            Error::SetupTokenNeeded
        } else {
            refusal
        })
    }

    /// The name of the app's own server, if the request is one of its calls.
    async fn bridge_caller(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
    ) -> Result<Option<&'static str>> {
        let Some(dialect) = visit.app.dialect else {
            return Ok(None);
        };
        let Some(bridge) = dialect.bridge() else {
            return Ok(None);
        };
        let Some((Credential::Signed(token), _)) = dialect.carried(visit, headers) else {
            return Ok(None);
        };
        if !visit.is_from_loopback(headers) {
            return Ok(None);
        }
        let app_keys = &self.identity.app_keys;
        let holds = app_keys
            .is_bridge_token(visit.app.name(), bridge, token)
            .await?;
        Ok(holds.then_some(bridge.subject))
    }
}

/// Each reading of the request has its rule, and all must admit it.
fn judge(
    app: &App,
    asked: &rules::Asked<'_>,
    rules: &[Match<'_>],
    grant: Result<Arc<Grant>>,
) -> Result<Arc<Grant>> {
    if rules.iter().any(Match::is_closed) {
        return Err(Error::Forbidden("Nobody may open this address."));
    }
    let grant = grant?;
    rules
        .iter()
        .try_for_each(|matched| rules::admit(*matched, app, &grant.caller, asked))?;
    Ok(grant)
}

/// A dialect's own ways in never get past a rule that the operator wrote.
pub(super) fn is_left_to_app(app: &App, rules: &[Match<'_>]) -> bool {
    let is_apps_own = |matched: &Match<'_>| {
        matched.rule.from_dialect || std::ptr::eq(matched.rule, &app.fallback)
    };
    app.dialect.is_some()
        && rules
            .iter()
            .all(|matched| matched.is_public() || is_apps_own(matched) && !matched.is_closed())
}
