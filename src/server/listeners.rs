//! Binds the sockets that the settings ask for, and remembers which address each app got.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket};

use super::error::StartError;
use super::site::build_apps;
use crate::config::{AppConfig, Config};
use crate::gate::Apps;

const BACKLOG: u32 = 4096;

pub(super) struct Listener {
    pub socket: TcpListener,
    /// The address that it got, which has the real port where port 0 was asked for.
    pub address: SocketAddr,
}

/// Each listener that the settings ask for, with the address that it got.
pub(super) struct Bindings(Vec<(Wanted, SocketAddr)>);

/// A listener as the settings ask for it. Apps that name one address share its listener.
#[derive(PartialEq)]
struct Wanted {
    address: SocketAddr,
    /// Set for an app's own port 0, since each of those stands for another port.
    only_for_app: Option<String>,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> Result<Self, StartError> {
        Self::listen(address).map_err(|error| StartError::Listen(address, error))
    }

    fn listen(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()?
        } else {
            TcpSocket::new_v6()?
        };
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        let address = socket.local_addr()?;
        let socket = socket.listen(BACKLOG)?;
        Ok(Self { socket, address })
    }
}

impl Bindings {
    /// Binds the main listener and those of the apps.
    pub fn bind(config: &Config) -> Result<(Self, Vec<Listener>), StartError> {
        let main = config.listen.map(|address| Wanted {
            address,
            only_for_app: None,
        });
        let of_apps = config.apps.iter().map(|app| Wanted::by(app, config));
        let mut bindings = Self(Vec::new());
        let mut listeners = Vec::new();
        for wanted in main.into_iter().chain(of_apps) {
            if bindings.address_of(&wanted).is_none() {
                let listener = Listener::bind(wanted.address)?;
                bindings.0.push((wanted, listener.address));
                listeners.push(listener);
            }
        }
        Ok((bindings, listeners))
    }

    /// The apps of these settings, each on a listener that is already bound.
    pub fn apps(&self, config: &Config) -> Result<Apps, StartError> {
        let address = |app: &AppConfig| self.address_of(&Wanted::by(app, config));
        if let Some(app) = config.apps.iter().find(|app| address(app).is_none()) {
            return Err(StartError::Settings(format!(
                "app {:?} needs a new listener, which takes a restart",
                app.name
            )));
        }
        // Only the portal can be without a listener of its own.
        build_apps(config, |app| address(app).unwrap_or(self.0[0].1))
    }

    fn address_of(&self, wanted: &Wanted) -> Option<SocketAddr> {
        let (_, address) = self.0.iter().find(|(known, _)| known == wanted)?;
        Some(*address)
    }
}

impl Wanted {
    fn by(app: &AppConfig, config: &Config) -> Self {
        let has_own_free_port = app.listen.is_some_and(|own| own.port() == 0);
        Self {
            address: configured_address(app, config),
            only_for_app: has_own_free_port.then(|| app.name.clone()),
        }
    }
}

/// Where the settings put an app, before anything is bound.
pub(super) fn configured_address(app: &AppConfig, config: &Config) -> SocketAddr {
    let default = SocketAddr::from(([127, 0, 0, 1], 8000));
    app.listen.or(config.listen).unwrap_or(default)
}
