//! The access decision. The built-in proxy, the verify routes and the axum layer all ask here.

use std::sync::Arc;

use http::HeaderMap;

use super::Gate;
use super::apps::app::App;
use super::credentials::page_cookie::close_diverted_paths;
use super::pass::{Holder, Pass};
use super::rules::{self, Match, RequestFacts};
use super::visit::Visit;
use crate::identity::{Credential, Error, Grant, Result};
use crate::model::overrides_method;
use crate::web::cors;

impl Gate {
    /// Anything but an explicit allow is an error: sign in first, forbidden, or cannot be decided.
    pub async fn decide(&self, visit: &Visit, headers: &HeaderMap) -> Result<Pass> {
        let claimed = if visit.app.routes.is_empty() {
            Ok(())
        } else {
            rules::refuse_claimed_route(&visit.app, &RequestFacts::of(visit, headers))
        };
        let decision = match claimed {
            Ok(()) => self.authorize_with_guests(visit, headers).await,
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

    /// The decision for all but guests. A dialect's handler asks it before it passes one of its
    /// own routes on to the app.
    pub async fn authorize(&self, visit: &Visit, headers: &HeaderMap) -> Result<Pass> {
        let app = &visit.app;
        let facts = RequestFacts::of(visit, headers);
        let mut rules = rules::matching(app, &facts)?;
        close_diverted_paths(visit, headers, &mut rules);

        // The rare branches are boxed, so that the common one has a small future.
        let grant = self.caller_of(visit, headers).await;
        let mut pass = match check_rules(app, &facts, &rules, grant) {
            Ok(grant) => Pass::new(Holder::Account(grant)),
            Err(refusal) => {
                if is_left_to_app(app, &rules)
                    && let Some(name) = Box::pin(self.bridge_caller(visit, headers)).await?
                {
                    Pass::new(Holder::Bridge(name))
                } else {
                    let local = visit.is_local(headers, &self.config);
                    Box::pin(self.without_account(visit, headers, &rules, local, refusal)).await?
                }
            }
        };
        if app.config.headers.has_jwt() {
            pass.statement = self.statement(visit, &pass).await?;
        }
        if app.backend.is_none() || pass.is_preflight() {
            return Ok(pass);
        }
        let is_public = rules.iter().all(Match::is_public);
        Box::pin(self.with_backend_credential(visit, headers, pass, is_public)).await
    }

    /// The holder as they stand now, if a request that was let through earlier would still be.
    pub async fn decide_again(&self, visit: &Visit, earlier: &Holder) -> Result<Holder> {
        let current_app = self.apps.read().named(visit.app.name()).cloned();
        let app = current_app.ok_or(Error::Forbidden("This app has been removed."))?;
        let visit = &Visit {
            app,
            ..visit.clone()
        };
        let no_headers = HeaderMap::new();
        let facts = RequestFacts::of(visit, &no_headers);
        let rules = rules::matching(&visit.app, &facts)?;
        match earlier {
            // The app was told who this is, so the stream ends with them even on a public path.
            Holder::Account(grant) => {
                let grant = self.identity.credentials.recheck(&grant.caller).await;
                let grant = check_rules(&visit.app, &facts, &rules, grant)?;
                self.check_delegation(visit, &grant.caller).await?;
                return Ok(Holder::Account(grant));
            }
            Holder::Anyone { local } => {
                self.without_account(visit, &no_headers, &rules, *local, Error::NoCredential)
                    .await?;
            }
            Holder::Guest(guest) => {
                let guest = self.recheck_guest(visit, guest).await?;
                return Ok(Holder::Guest(guest));
            }
            Holder::Setup | Holder::Preflight => {}
            Holder::Public | Holder::Bridge(_) => {
                if !is_left_to_app(&visit.app, &rules) {
                    return Err(Error::NoCredential);
                }
            }
        }
        Ok(earlier.clone())
    }

    /// Whether the app's sign-in is off, or not set up yet while the caller is local.
    pub async fn is_open(&self, app: &App, local: bool) -> Result<bool> {
        let Some(dialect) = app.dialect else {
            return Ok(false);
        };
        if self.config.public {
            return Ok(true);
        }
        if dialect.can_switch_off() {
            let switched_off = self.identity.app_switch.state(app.name()).await?;
            if switched_off.is_some() {
                return Ok(true);
            }
        }
        if local && dialect.is_open_before_setup() {
            return self.identity.setup.is_fresh().await;
        }
        Ok(false)
    }

    /// Lets the request through anonymously if its path or its app is open. Otherwise `refusal`
    /// stands.
    async fn without_account(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
        rules: &[Match<'_>],
        local: bool,
        refusal: Error,
    ) -> Result<Pass> {
        let app = &visit.app;
        let is_public_path = rules.iter().all(Match::is_public);
        if is_public_path || is_left_to_app(app, rules) && self.is_open(app, local).await? {
            let holder = if self.config.public {
                Holder::Public
            } else {
                Holder::Anyone { local }
            };
            return Ok(Pass::new(holder));
        }
        if is_allowed_preflight(visit, headers, rules) {
            return Ok(Pass::new(Holder::Preflight));
        }
        let awaits_setup = is_left_to_app(app, rules)
            && app
                .dialect
                .is_some_and(|dialect| dialect.is_open_before_setup());
        if awaits_setup && self.identity.setup.is_fresh().await? {
            return Err(Error::SetupTokenNeeded);
        }
        Err(refusal)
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
        let Some((Credential::Signed(token), _)) = dialect.find_credential(visit, headers) else {
            return Ok(None);
        };
        if !visit.is_from_loopback(headers) {
            return Ok(None);
        }
        let app_keys = &self.identity.app_keys;
        let is_valid = app_keys
            .is_bridge_token(visit.app.name(), bridge, token)
            .await?;
        Ok(is_valid.then_some(bridge.subject))
    }
}

/// Each reading of the request has its rule, and all must admit it.
fn check_rules(
    app: &App,
    facts: &RequestFacts<'_>,
    rules: &[Match<'_>],
    grant: Result<Arc<Grant>>,
) -> Result<Arc<Grant>> {
    if rules.iter().any(Match::is_closed) {
        return Err(Error::Forbidden("Nobody may open this address."));
    }
    let grant = grant?;
    for matched in rules {
        rules::admit(*matched, app, &grant.caller, facts)?;
    }
    Ok(grant)
}

/// A preflight carries no credential, so no rule could admit it. Another proxy would pass on its
/// body and the app's whole answer, so a verify route allows none. The app gets its query, which
/// must not turn it into a stranger's write.
fn is_allowed_preflight(visit: &Visit, headers: &HeaderMap, rules: &[Match<'_>]) -> bool {
    let allowed = &visit.app.config.allowed_origins;
    visit.is_direct
        && !visit.is_socket
        && cors::is_preflight(allowed, &visit.method, headers)
        && !overrides_method(visit.target.query())
        && rules
            .iter()
            .all(|matched| matched.is_reachable_from(visit.address))
}

/// Whether no rule of the operator's restricts the request. Only then do a dialect's own ways in
/// apply: a bridge token, or sign-in being off.
pub(super) fn is_left_to_app(app: &App, rules: &[Match<'_>]) -> bool {
    let is_apps_own = |matched: &Match<'_>| {
        matched.rule.from_dialect || std::ptr::eq(matched.rule, &app.fallback)
    };
    app.dialect.is_some()
        && rules
            .iter()
            .all(|matched| matched.is_public() || is_apps_own(matched) && !matched.is_closed())
}
