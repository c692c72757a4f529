//! A protected app, ready to serve.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::config::{Allow, AppConfig, Rule};
use crate::gate::{Dialect, Routes};
use crate::identity::backends::Backend;
use crate::model::Caller;
use crate::outside::upstream::Upstream;
use crate::web::cookies;

pub(crate) struct App {
    pub config: AppConfig,
    /// The name of its browser cookie.
    pub cookie: String,
    /// The address that it is served on.
    pub listener: SocketAddr,
    /// Whether `public_url` leads to it, which makes its browser sessions the ones that other apps' rest on.
    pub signs_in: bool,
    pub dialect: Option<&'static dyn Dialect>,
    /// The cookies in which the dialects of other apps on its host name keep their tokens.
    pub(crate) neighbours_cookies: Vec<&'static str>,
    /// Its dialect's.
    pub routes: Routes,
    /// The operator's, then the dialect's.
    pub(crate) rules: Vec<Rule>,
    /// For a request that no rule matches.
    pub(crate) fallback: Rule,
    pub(crate) upstream: Option<Upstream>,
    pub backend: Option<Arc<Backend>>,
    pub(crate) warned_of_proxy_secret: AtomicBool,
}

impl App {
    pub fn new(
        config: &AppConfig,
        listener: SocketAddr,
        all: &[AppConfig],
        adapter: fn(&AppConfig) -> Option<&'static dyn Dialect>,
    ) -> Result<Self, String> {
        let dialect = adapter(config);
        let shares_host = |other: &AppConfig| {
            config
                .host
                .as_ref()
                .zip(other.host.as_ref())
                .is_none_or(|(a, b)| a.name == b.name)
        };
        // Cookies ignore ports, so apps on one host name would overwrite each other's.
        let neighbours = || {
            all.iter()
                .filter(|other| other.name != config.name && shares_host(other))
        };
        let cookie = match neighbours().next().is_some() {
            true => format!("{}_{}", cookies::SESSION, config.name),
            false => cookies::SESSION.into(),
        };
        let upstream = config
            .upstream
            .as_ref()
            .map(|origin| Upstream::new(origin, config.upstream_ca.as_deref()));
        let upstream = upstream
            .transpose()
            .map_err(|why| format!("app {:?}: {why}", config.name))?;
        let users = dialect
            .zip(config.backend.as_ref())
            .map(|(dialect, source)| dialect.user_store(source.expose(), config));
        let users = users
            .transpose()
            .map_err(|why| format!("app {:?}: backend: {why}", config.name))?;
        let of_dialect = dialect
            .map(|dialect| dialect.rules(config))
            .unwrap_or_default();
        let of_dialect = of_dialect.into_iter().map(|rule| Rule {
            from_dialect: true,
            ..rule
        });
        Ok(Self {
            config: config.clone(),
            backend: users.map(|users| Arc::new(Backend::new(&config.name, users))),
            warned_of_proxy_secret: AtomicBool::new(false),
            listener,
            signs_in: false,
            cookie,
            dialect,
            neighbours_cookies: neighbours()
                .filter_map(adapter)
                .flat_map(|dialect| dialect.cookies())
                .copied()
                .collect(),
            routes: dialect
                .map(|dialect| dialect.routes(config))
                .unwrap_or_default(),
            rules: config.rules.iter().cloned().chain(of_dialect).collect(),
            fallback: Rule::new("/*", &[], Allow::SignedIn),
            upstream,
        })
    }

    /// Whether the caller is among those whom its rules choose from.
    pub fn counts_in(&self, caller: &Caller) -> bool {
        caller.belongs_to(self.name(), self.config.organization.as_deref())
    }

    /// The operator's rules, then the dialect's.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub fn require_member(&self, caller: &Caller) -> Result<(), crate::identity::Error> {
        let refusal = crate::identity::Error::Forbidden(
            "Your account may not open this app. An administrator can admit it.",
        );
        self.counts_in(caller).then_some(()).ok_or(refusal)
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }
}
