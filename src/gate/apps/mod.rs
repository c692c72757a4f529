//! All the apps, and which of them a host means.

pub(super) mod app;
pub(super) mod dialect;
mod https_origin;
mod neighbours;
mod new_address;
mod review;
pub(super) mod stored;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use self::app::{App, PORTAL};
use self::dialect::Dialect;
use self::neighbours::HostNames;
use crate::config::{AppConfig, Config, LeftOut};
use crate::identity::backends::Backend;
use crate::model::{Host, Origin};
use crate::web::cookies;

pub(crate) struct Apps {
    all: Vec<Arc<App>>,
    by_name: HashMap<String, Arc<App>>,
    /// By host name. Those that answer on any host are under the empty one.
    by_host: HashMap<String, Vec<Arc<App>>>,
    /// Those with a wildcard host, by the name that follows `*.`.
    by_parent: HashMap<String, Vec<Arc<App>>>,
    public_url: Option<Origin>,
    /// Their hosts lead nowhere.
    left_out: Vec<LeftOut>,
    /// Where the portal is served, or would be.
    main_listener: SocketAddr,
    adapter: fn(&AppConfig) -> Option<&'static dyn Dialect>,
}

impl Apps {
    /// `listener` returns where an app is really served; the portal has the settings of one without
    /// a `listen`.
    pub fn new(
        config: &Config,
        listener: impl Fn(&AppConfig) -> SocketAddr,
        adapter: fn(&AppConfig) -> Option<&'static dyn Dialect>,
    ) -> Result<Self, String> {
        let public_url = config.public_url.as_ref();
        let mut apps = Self::build(config.apps.clone(), public_url, listener, adapter)?;
        for app in &config.left_out {
            apps.withhold(app);
        }
        Ok(apps)
    }

    /// Keeps the host of an app that is left out from falling to an app with looser rules.
    fn withhold(&mut self, app: &LeftOut) {
        if let Some(host) = app.host.as_ref().filter(|host| !host.is_wildcard()) {
            self.by_host.entry(host.name.clone()).or_default();
        }
        self.left_out.push(app.clone());
    }

    /// Whether `app` would get this origin only because the app that names it is left out. The
    /// sign-in host always answers, so that an admin can mend that.
    fn is_withheld_from(&self, app: &App, origin: &Origin) -> bool {
        let names_origin = |other: &LeftOut| {
            let host = other.host.as_ref();
            other.listen == app.config.listen
                && host.is_some_and(|host| host.covers_name(&origin.host))
        };
        let is_sign_in_host = |url: &Origin| url.host.name == origin.host.name;
        self.left_out.iter().any(names_origin)
            && app.config.host.is_none()
            && !self.public_url.as_ref().is_some_and(is_sign_in_host)
    }

    /// The same apps as they would stand under another `public_url`.
    pub fn with_public_url(&self, public_url: &Origin) -> Result<Self, String> {
        let mut configs: Vec<_> = self.protected().map(|app| app.config.clone()).collect();
        // The placeholder of an install without apps gives way to a real app at that address.
        let takes_address = |app: &AppConfig| !app.dialect_is_implied && stands_at(app, public_url);
        if configs.iter().any(takes_address) {
            configs.retain(|app| !app.dialect_is_implied);
        }
        let listener = |config: &AppConfig| match self.named(&config.name) {
            Some(app) => app.listener,
            None => self.main_listener,
        };
        Self::build(configs, Some(public_url), listener, self.adapter)
    }

    fn build(
        mut configs: Vec<AppConfig>,
        public_url: Option<&Origin>,
        listener: impl Fn(&AppConfig) -> SocketAddr,
        adapter: fn(&AppConfig) -> Option<&'static dyn Dialect>,
    ) -> Result<Self, String> {
        let sign_in_index = public_url.map(|url| find_or_add_sign_in_app(&mut configs, url));

        let host_names = HostNames::new(&configs, adapter);
        let mut all = Vec::new();
        let mut by_name = HashMap::new();
        let mut by_host: HashMap<String, Vec<Arc<App>>> = HashMap::new();
        let mut by_parent: HashMap<String, Vec<Arc<App>>> = HashMap::new();
        for (index, app_config) in configs.iter().enumerate() {
            let neighbours = host_names.neighbours_of(app_config);
            let mut app = App::new(app_config, listener(app_config), neighbours, adapter)?;
            app.public_url = public_url.cloned();
            if sign_in_index == Some(index) {
                app.signs_in = true;
                if app.is_portal() {
                    app.cookie = cookies::SESSION.into();
                }
            }
            let app = Arc::new(app);
            let host = app_config.host.as_ref();
            let entry = match host.and_then(Host::wildcard_parent) {
                Some(parent) => by_parent.entry(parent.into()),
                None => by_host.entry(host.map(|host| host.name.clone()).unwrap_or_default()),
            };
            entry.or_default().push(app.clone());
            by_name.insert(app_config.name.clone(), app.clone());
            all.push(app);
        }
        // No wildcard gets the sign-in host's name, even if the app that stands there has no host.
        if let Some(public_url) = public_url {
            by_host.entry(public_url.host.name.clone()).or_default();
        }
        Ok(Self {
            all,
            by_name,
            by_host,
            by_parent,
            public_url: public_url.cloned(),
            left_out: Vec::new(),
            main_listener: listener(&AppConfig::named(PORTAL.into())),
            adapter,
        })
    }

    pub fn public_url(&self) -> Option<&Origin> {
        self.public_url.as_ref()
    }

    pub fn main_listener(&self) -> SocketAddr {
        self.main_listener
    }

    /// The apps that the operator set up, which leaves out the portal.
    pub fn protected(&self) -> impl Iterator<Item = &Arc<App>> {
        self.all.iter().filter(|app| !app.is_portal())
    }

    /// Whether it protects nothing: the portal, or the placeholder once real apps stand beside it.
    pub fn only_serves_pages(&self, app: &App) -> bool {
        let has_stored_apps = || self.all.iter().any(|other| other.config.is_stored);
        app.is_portal() || app.config.dialect_is_implied && has_stored_apps()
    }

    pub fn backends(&self) -> Vec<Arc<Backend>> {
        self.all
            .iter()
            .filter_map(|app| app.backend.clone())
            .collect()
    }

    pub fn with_portal(&self) -> &[Arc<App>] {
        &self.all
    }

    pub fn named(&self, name: &str) -> Option<&Arc<App>> {
        self.by_name.get(name)
    }

    /// The app that answers at this origin on this listener. An app that names the host comes
    /// first.
    pub(crate) fn on(&self, listener: SocketAddr, origin: &Origin) -> Option<&Arc<App>> {
        let answers = |app: &&Arc<App>| app.listener == listener && app.config.answers_at(origin);
        let named = self.naming(&origin.host);
        let named = named.and_then(|apps| apps.iter().find(answers));
        named
            .or_else(|| self.by_host.get("")?.iter().find(answers))
            .filter(|app| !self.is_withheld_from(app, origin))
    }

    /// The apps whose `host` has this name. A wildcard never gets a name that an app has exactly,
    /// whatever the port or listener, or a client could choose the looser app's rules.
    fn naming(&self, host: &Host) -> Option<&Vec<Arc<App>>> {
        let exact = self.by_host.get(&host.name);
        exact.or_else(|| self.by_parent.get(host.parent()?))
    }

    /// The app whose `host` names this origin, on whichever listener.
    pub(crate) fn with_host(&self, origin: &Origin) -> Option<&Arc<App>> {
        let mut named = self
            .naming(&origin.host)?
            .iter()
            .filter(|app| app.config.answers_at(origin));
        named
            .clone()
            .find(|app| app.listener.port() == origin.port())
            .or_else(|| named.next())
    }

    /// The app that the settings put at this origin, on whichever listener. Only such an origin is
    /// ever handed a sign-in: an app that answers on any host would let a stranger name their own.
    pub fn at(&self, origin: &Origin) -> Option<&Arc<App>> {
        let is_on_port = |app: &App| app.listener.port() == origin.port();
        let named = self.with_host(origin);
        if named.is_some_and(|app| is_on_port(app)) {
            return named;
        }
        let unnamed = self
            .on_any_host()
            .find(|app| is_on_port(app) && self.is_own_host(app, origin));
        unnamed
            .filter(|app| !self.is_withheld_from(app, origin))
            .or(named)
    }

    /// The app that a person would reach by typing an address with this origin.
    pub fn likely_at(&self, origin: &Origin) -> Option<&Arc<App>> {
        let is_on_port = |app: &&Arc<App>| app.listener.port() == origin.port();
        self.at(origin)
            .or_else(|| self.on_any_host().find(is_on_port))
            .or_else(|| self.on_any_host().find(|app| app.config.listen.is_none()))
            .filter(|app| !self.is_withheld_from(app, origin))
    }

    fn on_any_host(&self) -> impl Iterator<Item = &Arc<App>> {
        self.all.iter().filter(|app| app.config.host.is_none())
    }

    /// Whether the origin's host is known to lead to this server, though the app does not name it.
    fn is_own_host(&self, app: &App, origin: &Origin) -> bool {
        let public_url = self.public_url.as_ref();
        origin.host.is_loopback()
            || origin.host.bare_name().parse() == Ok(app.listener.ip())
            || public_url.is_some_and(|public| public.host.name == origin.host.name)
    }
}

/// The index of the app at `public_url`. If there is none, the portal is added to stand there. A
/// wildcard does not count: the sign-in host is not one of its labels.
fn find_or_add_sign_in_app(configs: &mut Vec<AppConfig>, public_url: &Origin) -> usize {
    if let Some(index) = configs.iter().position(|app| stands_at(app, public_url)) {
        return index;
    }
    configs.push(AppConfig {
        host: Some(public_url.host.clone()),
        ..AppConfig::named(PORTAL.into())
    });
    configs.len() - 1
}

fn stands_at(app: &AppConfig, public_url: &Origin) -> bool {
    app.listen.is_none() && !app.has_wildcard_host() && app.answers_at(public_url)
}
