//! Adds what admins have stored to the settings. The settings win: a stored app that does not fit
//! them is left out, with the reason.

mod outline;
mod settings;

use std::net::{Ipv4Addr, SocketAddr};

pub(crate) use self::outline::Outline;
pub(crate) use self::settings::{AppSettings, REQUEST_HEADERS, name_in};
use super::apps::app_list::{ask_for_lockout, strictest_password_rule};
use super::{AppConfig, Config};
use crate::model::{BadField, Host, Origin};

/// What the store adds to the settings.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Stored {
    /// Oldest first, with their secrets.
    pub apps: Vec<AppSettings>,
    pub public_url: Option<Origin>,
}

/// A stored app that is not served.
#[derive(Clone, Debug)]
pub(crate) struct LeftOut {
    pub name: String,
    pub host: Option<Host>,
    pub listen: Option<SocketAddr>,
    pub field: &'static str,
    pub why: String,
}

impl AppConfig {
    /// Refuses an upstream that is one of these listeners of Doorward's.
    pub fn check_no_loop(
        &self,
        mut listeners: impl Iterator<Item = SocketAddr>,
    ) -> Result<(), BadField> {
        let Some(listener) = listeners.find(|listener| self.forwards_to(*listener)) else {
            return Ok(());
        };
        Err(BadField {
            field: "upstream",
            why: format!(
                "Doorward itself listens on {listener}, so requests would go in a loop. \
                 Give the address at which the app runs."
            ),
        })
    }
}

impl Config {
    /// Where the main listener is, or would be if an app needed it.
    pub fn main_listener(&self) -> SocketAddr {
        self.listen.unwrap_or((Ipv4Addr::LOCALHOST, 8000).into())
    }

    /// Whether the file or a flag declares an app of this name.
    pub fn declares_app(&self, name: &str) -> bool {
        self.declared_apps().any(|app| app.name == name)
    }

    /// Without the stored apps, and without the placeholder of an install that has none.
    pub fn declared_apps(&self) -> impl Iterator<Item = &AppConfig> {
        let apps = self.apps.iter();
        apps.filter(|app| !app.is_stored && !app.dialect_is_implied)
    }

    /// Whether an app has this name, served or left out.
    pub fn knows_app(&self, name: &str) -> bool {
        self.apps.iter().any(|app| app.name == name)
            || self.left_out.iter().any(|app| app.name == name)
    }

    /// The settings in force. `accept` gets each app that fits, and the settings so far; it opens
    /// the app's port.
    pub fn with_stored(
        &self,
        stored: &Stored,
        accept: impl Fn(&AppConfig, &Self) -> Result<(), BadField>,
    ) -> Self {
        let mut config = self.clone();
        config.use_chosen_public_url(stored.public_url.clone());
        for settings in &stored.apps {
            let app = config.read_stored_app(settings).and_then(|app| {
                config.check_fit(&app)?;
                config.check_loops(&app)?;
                accept(&app, &config)?;
                Ok(app)
            });
            match app {
                Ok(app) => config.add(app),
                Err(problem) => config.leave_out(settings, problem),
            }
        }

        if config.apps.iter().any(|app| app.is_stored) {
            config.narrow_placeholder();
            let strictest = strictest_password_rule(&config.apps);
            config.passwords.rule = config.rule_overrides.apply_to(strictest);
            let lockout = config.limits.lockout_setting;
            config.limits.lockout = lockout.unwrap_or(ask_for_lockout(&config.apps));
        }
        config
    }

    /// A line for each stored app that is not served.
    pub fn left_out_warnings(&self) -> Vec<String> {
        let describe =
            |app: &LeftOut| format!("the stored app {:?} is left out: {}", app.name, app.why);
        self.left_out.iter().map(describe).collect()
    }

    fn check_fit(&self, app: &AppConfig) -> Result<(), BadField> {
        let refuse = |field, why| Err(BadField { field, why });
        if self.declares_app(&app.name) {
            let why = "The config file declares an app of this name, which wins. \
                       `doorward app remove` removes the stored one.";
            return refuse("name", why.into());
        }
        if app.oauth && self.public_url.is_none() {
            let why = "oauth = true needs public_url, which is the issuer.";
            return refuse("oauth", why.into());
        }
        let mut others = self.apps.iter().filter(|other| !other.dialect_is_implied);
        let Some(other) = others.find(|other| app.overlaps(other)) else {
            return Ok(());
        };

        let field = match app.host {
            None if app.listen.is_some() => "listen",
            _ => "host",
        };
        let name = &other.name;
        let listener = other.listen.unwrap_or(self.main_listener());
        let why = match &other.host {
            Some(host) => format!(
                "It overlaps the app {name:?}, which answers at {host} on {listener}. \
                 Give it a host or a port of its own."
            ),
            None => format!(
                "It overlaps the app {name:?}, which answers at every host on {listener}. \
                 Give it a port of its own."
            ),
        };
        refuse(field, why)
    }

    /// Neither may the app forward to a listener of Doorward's, nor another app to its listener.
    fn check_loops(&self, app: &AppConfig) -> Result<(), BadField> {
        let listeners = self.apps.iter().filter_map(|other| other.listen);
        app.check_no_loop(listeners.chain(self.listen))?;

        let listener = app.listen.unwrap_or(self.main_listener());
        let Some(other) = self.apps.iter().find(|other| other.forwards_to(listener)) else {
            return Ok(());
        };
        Err(BadField {
            field: "listen",
            why: format!(
                "{listener} is the upstream of the app {:?}, whose requests would go in a loop. \
                 Choose another port.",
                other.name
            ),
        })
    }

    /// The placeholder goes on serving the pages until an app takes its name or its address.
    fn add(&mut self, app: AppConfig) {
        let is_at_public_url = |url| !app.has_wildcard_host() && app.answers_at(url);
        let takes_address = app.listen.is_none()
            && (app.host.is_none() || self.public_url.as_ref().is_some_and(is_at_public_url));
        self.apps.retain(|other| {
            let is_replaced = takes_address || other.name == app.name;
            !(other.dialect_is_implied && is_replaced)
        });
        if app.listen.is_none() {
            self.listen = Some(self.main_listener());
        }
        self.apps.push(app);
    }

    /// Beside real apps, and with its address known, it need not answer at every host.
    fn narrow_placeholder(&mut self) {
        let host = self.named_public_url().map(|url| url.host.clone());
        for app in self.apps.iter_mut().filter(|app| app.dialect_is_implied) {
            app.host = host.clone();
        }
    }

    fn leave_out(&mut self, settings: &AppSettings, BadField { field, why }: BadField) {
        let place = outline::sketch(settings, self.main_listener());
        self.left_out.push(LeftOut {
            name: place.name,
            host: place.host,
            listen: place.listen,
            field,
            why,
        });
    }
}
