//! All the apps, and which of them a host means.

pub(super) mod app;
pub(super) mod dialect;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use super::{App, Dialect};
use crate::config::{AppConfig, Config};
use crate::identity::backends::Backend;
use crate::model::Origin;

/// The name of the app that stands at `public_url` when no other does. No configured app can have it.
const PORTAL: &str = "(sign-in)";

pub(crate) struct Apps {
    all: Vec<Arc<App>>,
    /// By host name. Those that answer on any host are under the empty one.
    by_host: HashMap<String, Vec<Arc<App>>>,
    public_url: Option<Origin>,
}

impl Apps {
    /// `listener` tells where an app is really served; the portal has the settings of one without a `listen`.
    pub fn new(
        config: &Config,
        listener: impl Fn(&AppConfig) -> SocketAddr,
        adapter: fn(&AppConfig) -> Option<&'static dyn Dialect>,
    ) -> Result<Self, String> {
        let mut configs = config.apps.clone();
        let signs_in = config.public_url.as_ref().map(|public| {
            configs
                .iter()
                .position(|app| app.listen.is_none() && app.answers_at(public))
                .unwrap_or_else(|| {
                    configs.push(AppConfig {
                        host: Some(public.host.clone()),
                        ..AppConfig::named(PORTAL.into())
                    });
                    configs.len() - 1
                })
        });
        let mut all = configs
            .iter()
            .map(|app| App::new(app, listener(app), &configs, adapter))
            .collect::<Result<Vec<_>, _>>()?;
        if let Some(app) = signs_in.map(|index| &mut all[index]) {
            app.signs_in = true;
            if app.is_portal() {
                app.cookie = crate::web::cookies::SESSION.into();
            }
        }
        let (all, mut by_host) = (
            all.into_iter().map(Arc::new).collect::<Vec<_>>(),
            HashMap::<_, Vec<_>>::new(),
        );
        for app in &all {
            by_host
                .entry(
                    app.config
                        .host
                        .as_ref()
                        .map(|host| host.name.clone())
                        .unwrap_or_default(),
                )
                .or_default()
                .push(app.clone());
        }
        Ok(Self {
            all,
            by_host,
            public_url: config.public_url.clone(),
        })
    }

    /// Those that the operator set up.
    pub fn protected(&self) -> impl Iterator<Item = &Arc<App>> {
        self.all.iter().filter(|app| !app.is_portal())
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
        self.all.iter().find(|app| app.name() == name)
    }

    pub(crate) fn on(&self, listener: SocketAddr, origin: &Origin) -> Option<&Arc<App>> {
        let candidates = [origin.host.name.as_str(), ""]
            .into_iter()
            .filter_map(|name| self.by_host.get(name));
        candidates
            .flatten()
            .find(|app| app.listener == listener && app.config.answers_at(origin))
    }

    /// The app whose `host` names this origin, on whichever listener.
    pub(crate) fn with_host(&self, origin: &Origin) -> Option<&Arc<App>> {
        let mut named = self
            .by_host
            .get(&origin.host.name)?
            .iter()
            .filter(|app| app.config.answers_at(origin));
        named
            .clone()
            .find(|app| app.listener.port() == origin.port())
            .or_else(|| named.next())
    }

    /// The app that the settings put at this origin, on whichever listener. Only such an origin is ever handed a
    /// sign-in: an app that answers on any host would let a stranger name their own.
    pub fn at(&self, origin: &Origin) -> Option<&Arc<App>> {
        let is_ours = |app: &App| {
            origin.host.is_loopback()
                || origin.host.bare_name().parse() == Ok(app.listener.ip())
                || self
                    .public_url
                    .as_ref()
                    .is_some_and(|public| public.host.name == origin.host.name)
        };
        let named = self.with_host(origin);
        let on_its_port = |app: &&Arc<App>| app.listener.port() == origin.port();
        let unnamed = || {
            self.all
                .iter()
                .filter(on_its_port)
                .find(|app| app.config.host.is_none() && is_ours(app))
        };
        named.filter(on_its_port).or_else(unnamed).or(named)
    }

    /// The app that a person would reach by typing an address with this origin.
    pub fn likely_at(&self, origin: &Origin) -> Option<&Arc<App>> {
        let unnamed = || self.all.iter().filter(|app| app.config.host.is_none());
        self.at(origin)
            .or_else(|| unnamed().find(|app| app.listener.port() == origin.port()))
            .or_else(|| unnamed().find(|app| app.config.listen.is_none()))
    }
}

impl App {
    /// Whether it is the sign-in host and nothing else, so that no app's scripts share its origin.
    pub fn is_portal(&self) -> bool {
        self.name() == PORTAL
    }
}
