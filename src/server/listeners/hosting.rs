//! How a server, the axum layer and a command each make room for stored apps.

use std::io;
use std::net::SocketAddr;

use async_trait::async_trait;

use super::{Bindings, configured_address, listen};
use crate::config::{AppConfig, Config};
use crate::dialects;
use crate::gate::{Apps, Hosting};
use crate::identity::{self, Identity};

/// A server, on its own listeners.
pub(in crate::server) struct Listening {
    pub bindings: Bindings,
}

/// The axum layer, whose requests all count as arriving at this address.
pub(in crate::server) struct InProcess(pub SocketAddr);

/// A command, which may run beside a server that holds the apps' ports.
pub(crate) struct Offline {
    /// The app whose port is opened for a moment, to see that it can be.
    pub new_app: Option<String>,
}

#[async_trait]
impl Hosting for Listening {
    fn open_port(&self, app: &AppConfig, config: &Config) -> Result<(), String> {
        let opened = self.bindings.open_for(app, config);
        opened.map_err(|error| cannot_listen(configured_address(app, config), &error))
    }

    fn close_unused_ports(&self, config: &Config) {
        self.bindings.close_unused(config);
    }

    fn build(&self, config: &Config) -> Result<Apps, String> {
        self.bindings.apps(config).map_err(|why| why.to_string())
    }

    async fn prepare(&self, identity: &Identity, config: &Config) -> identity::Result<()> {
        prepare_stored_apps(identity, config).await?;
        let followed = identity.certificates.follow(config).await;
        followed.map_err(|why| identity::Error::invalid("tls", why))
    }
}

#[async_trait]
impl Hosting for InProcess {
    fn open_port(&self, app: &AppConfig, _: &Config) -> Result<(), String> {
        match app.listen {
            Some(_) => Err("Doorward runs inside another program, and opens no port.".into()),
            None => Ok(()),
        }
    }

    fn build(&self, config: &Config) -> Result<Apps, String> {
        Apps::new(config, |_| self.0, dialects::adapter)
    }

    async fn prepare(&self, identity: &Identity, config: &Config) -> identity::Result<()> {
        prepare_stored_apps(identity, config).await
    }
}

impl Hosting for Offline {
    fn open_port(&self, app: &AppConfig, config: &Config) -> Result<(), String> {
        let is_new = self.new_app.as_ref() == Some(&app.name);
        let is_shared = config.apps.iter().any(|other| other.listen == app.listen);
        match app.listen {
            Some(address) if is_new && !is_shared => listen(address)
                .map(drop)
                .map_err(|error| cannot_listen(address, &error)),
            _ => Ok(()),
        }
    }

    fn build(&self, config: &Config) -> Result<Apps, String> {
        let listener = |app: &AppConfig| configured_address(app, config);
        Apps::new(config, listener, dialects::adapter)
    }
}

async fn prepare_stored_apps(identity: &Identity, config: &Config) -> identity::Result<()> {
    for app in config.apps.iter().filter(|app| app.is_stored) {
        if let Err(why) = dialects::prepare_app(identity, app, config).await {
            tracing::warn!("{why}");
        }
    }
    identity.record_password_rule(config).await
}

fn cannot_listen(address: SocketAddr, error: &io::Error) -> String {
    format!("Doorward cannot listen on {address}: {error}. Choose another port.")
}
