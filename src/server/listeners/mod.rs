//! Binds the sockets that the settings ask for, and remembers which address each app got.

pub(super) mod hosting;

use std::io;
use std::net::SocketAddr;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio_util::sync::CancellationToken;

use super::error::StartError;
use super::site::build_apps;
use crate::config::{AppConfig, Config};
use crate::gate::Apps;

const BACKLOG: u32 = 4096;

pub(super) struct Listener {
    pub socket: TcpListener,
    /// The address that it got, which has the real port where port 0 was asked for.
    pub address: SocketAddr,
    /// Closes it, and drains its connections.
    pub stop: CancellationToken,
}

/// The open listeners.
pub(super) struct Bindings {
    open: Mutex<Vec<Binding>>,
    /// To the task that accepts their connections.
    opened: UnboundedSender<Listener>,
    stop_all: CancellationToken,
}

struct Binding {
    wanted: Wanted,
    address: SocketAddr,
    /// `None` for those of the start's settings, which stay open.
    stop: Option<CancellationToken>,
}

/// A listener as the settings ask for it. Apps that name one address share its listener.
#[derive(PartialEq)]
struct Wanted {
    address: SocketAddr,
    /// Set for an app's own port 0, since each of those stands for another port.
    only_for_app: Option<String>,
}

impl Bindings {
    /// Binds the main listener and those of the apps. These and all later ones come out of the
    /// channel.
    pub fn bind(config: &Config) -> Result<(Self, UnboundedReceiver<Listener>), StartError> {
        let (opened, listeners) = mpsc::unbounded_channel();
        let bindings = Self {
            open: Mutex::default(),
            opened,
            stop_all: CancellationToken::new(),
        };
        for wanted in Wanted::all(config) {
            if bindings.address_of(&wanted).is_none() {
                let address = bindings.listen(wanted.address)?;
                bindings.open.lock().push(Binding {
                    wanted,
                    address,
                    stop: None,
                });
            }
        }
        Ok((bindings, listeners))
    }

    /// Opens a listener for as long as the server runs, and returns the address that it got.
    pub fn listen(&self, address: SocketAddr) -> Result<SocketAddr, StartError> {
        let listening = self.listen_until(address, self.stop_all.clone());
        listening.map_err(|error| StartError::Listen(address, error))
    }

    /// Like [`Self::listen`], with an error that names the setting.
    pub fn listen_for_redirects(&self, address: SocketAddr) -> Result<SocketAddr, StartError> {
        let listening = self.listen_until(address, self.stop_all.clone());
        listening.map_err(|error| {
            let advice = match error.kind() {
                io::ErrorKind::PermissionDenied => "Ports below 1024 take CAP_NET_BIND_SERVICE",
                _ => "Free that address, or choose another",
            };
            StartError::Settings(format!(
                "cannot listen on {address} for tls.redirect_from: {error}. {advice}"
            ))
        })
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
        let first = self.open.lock()[0].address;
        build_apps(config, |app| address(app).unwrap_or(first))
    }

    pub fn close_all(&self) {
        self.stop_all.cancel();
    }

    fn open_for(&self, app: &AppConfig, config: &Config) -> io::Result<()> {
        let wanted = Wanted::by(app, config);
        if self.address_of(&wanted).is_none() {
            let stop = self.stop_all.child_token();
            let address = self.listen_until(wanted.address, stop.clone())?;
            self.open.lock().push(Binding {
                wanted,
                address,
                stop: Some(stop),
            });
        }
        Ok(())
    }

    fn close_unused(&self, config: &Config) {
        let used = Wanted::all(config);
        self.open.lock().retain(|binding| match &binding.stop {
            Some(stop) if !used.contains(&binding.wanted) => {
                stop.cancel();
                false
            }
            _ => true,
        });
    }

    fn listen_until(&self, address: SocketAddr, stop: CancellationToken) -> io::Result<SocketAddr> {
        let socket = listen(address)?;
        let address = socket.local_addr()?;
        // After the server has stopped, nothing receives it, and it closes.
        let _ = self.opened.send(Listener {
            socket,
            address,
            stop,
        });
        Ok(address)
    }

    fn address_of(&self, wanted: &Wanted) -> Option<SocketAddr> {
        let open = self.open.lock();
        let binding = open.iter().find(|binding| binding.wanted == *wanted)?;
        Some(binding.address)
    }
}

impl Wanted {
    fn all(config: &Config) -> Vec<Self> {
        let main = config.listen.map(|address| Self {
            address,
            only_for_app: None,
        });
        let of_apps = config.apps.iter().map(|app| Self::by(app, config));
        main.into_iter().chain(of_apps).collect()
    }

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
    app.listen.unwrap_or(config.main_listener())
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()?
    } else {
        TcpSocket::new_v6()?
    };
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
