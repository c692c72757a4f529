//! Where a server's declared apps stand, for a command that was not given the server's settings.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::settings::{AppSettings, name_in};
use crate::config::{AppConfig, Config};
use crate::model::Host;

const KEYS: [&str; 5] = ["name", "title", "host", "listen", "upstream"];

/// Enough to list the apps and to find an overlap. It has no rules, so it decides nothing.
#[derive(Serialize, Deserialize)]
pub(crate) struct Outline {
    listen: Option<SocketAddr>,
    public_url: Option<String>,
    apps: Vec<AppSettings>,
}

impl Config {
    pub fn outline(&self) -> Outline {
        let outline = |app: &AppConfig| {
            let mut settings = app.settings();
            settings.retain(|key, _| KEYS.contains(&key.as_str()));
            settings
        };
        Outline {
            listen: self.listen,
            public_url: self.named_public_url().map(ToString::to_string),
            apps: self.declared_apps().map(outline).collect(),
        }
    }

    /// Fills in what the command's own settings leave open. The server may have got it from a flag.
    pub fn use_outline(&mut self, outline: &Outline) {
        if !self.names_listener {
            self.listen = outline.listen;
        }
        if self.declared_apps().next().is_some() {
            return;
        }
        if let Some(url) = &outline.public_url {
            self.public_url = url.parse().ok();
            self.names_public_url = true;
        }
        if !outline.apps.is_empty() {
            let main_listener = self.main_listener();
            let apps = outline.apps.iter();
            self.apps = apps.map(|app| sketch(app, main_listener)).collect();
        }
    }
}

/// As much of an app's name and addresses as can be read.
pub(super) fn sketch(settings: &AppSettings, main_listener: SocketAddr) -> AppConfig {
    let text = |key| settings.get(key).and_then(Value::as_str).map(str::trim);
    let listen = text("listen").and_then(|address| address.parse::<SocketAddr>().ok());
    AppConfig {
        title: text("title").map(str::to_owned),
        host: text("host").and_then(|host| Host::parse_pattern(host).ok()),
        listen: listen.filter(|own| *own != main_listener || own.port() == 0),
        upstream: text("upstream").and_then(|url| url.parse().ok()),
        ..AppConfig::named(name_in(settings).into())
    }
}
