//! A protected app, ready to serve.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use http::Method;

use super::neighbours::Neighbours;
use crate::config::{Allow, AppConfig, Rule};
use crate::gate::rules::list::RuleList;
use crate::gate::{Dialect, Routes};
use crate::identity::Error;
use crate::identity::backends::Backend;
use crate::model::{Caller, Origin, TickLevel};
use crate::outside::upstream::Upstream;
use crate::web::cookies;

/// The name of the app that stands at `public_url` when no other does. No configured app can have
/// it.
pub(super) const PORTAL: &str = "(sign-in)";

pub(crate) struct App {
    pub config: AppConfig,
    /// The name of its browser cookie.
    pub cookie: String,
    /// The address that it is served on.
    pub listener: SocketAddr,
    /// Whether `public_url` leads to it, which makes its browser sessions the ones that other apps'
    /// rest on.
    pub signs_in: bool,
    /// The server's, so that a request reads it without a lock, and sees one value throughout.
    pub public_url: Option<Origin>,
    pub dialect: Option<&'static dyn Dialect>,
    /// The cookies in which the dialects of other apps on its host name keep their tokens.
    pub(crate) neighbours_cookies: Vec<&'static str>,
    /// The routes that its dialect answers for it.
    pub routes: Routes,
    /// The operator's, then the dialect's.
    pub(crate) rules: RuleList,
    /// For a request that no rule matches.
    pub(crate) fallback: Rule,
    pub(crate) upstream: Option<Upstream>,
    pub backend: Option<Arc<Backend>>,
    /// Keeps the warning about a proxy without its secret to one line in the log.
    pub(crate) warned_of_proxy_secret: AtomicBool,
}

impl App {
    pub fn new(
        config: &AppConfig,
        listener: SocketAddr,
        neighbours: Neighbours,
        adapter: fn(&AppConfig) -> Option<&'static dyn Dialect>,
    ) -> Result<Self, String> {
        let name = &config.name;
        let dialect = adapter(config);
        // Cookies ignore ports, so apps on one host name would overwrite each other's. A stored app
        // always has a name of its own, so that adding one renames no cookie and signs nobody out.
        let is_alone = !config.is_stored && neighbours.are_all_stored();
        let cookie = if is_alone {
            cookies::SESSION.into()
        } else {
            format!("{}_{name}", cookies::SESSION)
        };
        let upstream = upstream(config).map_err(|why| format!("app {name:?}: {why}"))?;
        let backend =
            backend(config, dialect).map_err(|why| format!("app {name:?}: backend: {why}"))?;

        let mut rules = config.rules.clone();
        let mut routes = Routes::default();
        if let Some(dialect) = dialect {
            for rule in dialect.rules(config) {
                rules.push(Rule {
                    from_dialect: true,
                    ..rule
                });
            }
            routes = dialect.routes(config);
        }
        Ok(Self {
            config: config.clone(),
            cookie,
            listener,
            signs_in: false,
            public_url: None,
            dialect,
            neighbours_cookies: neighbours.cookies(),
            routes,
            rules: RuleList::new(rules),
            fallback: Rule::new("/*", &[], Allow::SignedIn),
            upstream,
            backend,
            warned_of_proxy_secret: AtomicBool::new(false),
        })
    }

    /// Whether it is the sign-in host and nothing else, so that no app's scripts share its origin.
    pub fn is_portal(&self) -> bool {
        self.name() == PORTAL
    }

    /// Whether its dialect answers this request, so that the app never sees it.
    pub(in crate::gate) fn claims_route(&self, method: &Method, path: &str) -> bool {
        self.routes
            .find(path)
            .is_some_and(|(route, _)| route.claims(method))
    }

    /// Whether the caller is among those whom its rules choose from.
    pub fn has_member(&self, caller: &Caller) -> bool {
        self.could_have_member(caller) && caller.ticks.level(self.name()) != TickLevel::Closed
    }

    /// Like [`Self::has_member`], whatever the ticks say.
    pub fn could_have_member(&self, caller: &Caller) -> bool {
        caller.belongs_to(self.name(), self.config.organization.as_deref())
    }

    /// The operator's rules, then the dialect's.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub fn require_member(&self, caller: &Caller) -> Result<(), Error> {
        if !self.has_member(caller) {
            return Err(Error::Forbidden(
                "Your account may not open this app. An administrator can admit it.",
            ));
        }
        Ok(())
    }

    /// What people see it called.
    pub fn title(&self) -> &str {
        self.config.title.as_deref().unwrap_or(self.name())
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }
}

fn upstream(config: &AppConfig) -> Result<Option<Upstream>, String> {
    let Some(address) = &config.upstream else {
        return Ok(None);
    };
    let upstream = Upstream::new(address, config)?;
    Ok(Some(upstream))
}

fn backend(
    config: &AppConfig,
    dialect: Option<&dyn Dialect>,
) -> Result<Option<Arc<Backend>>, String> {
    let Some((dialect, source)) = dialect.zip(config.backend.as_ref()) else {
        return Ok(None);
    };
    let users = dialect.user_store(source.expose(), config)?;
    Ok(Some(Arc::new(Backend::new(&config.name, users))))
}
