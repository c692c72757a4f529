//! Listeners and their life: binding, accepting, and draining at shutdown.

mod bodies;
mod connection;
mod dispatch;
pub(crate) mod embedded;
mod places;
mod probes;
mod tls;
mod verify;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use self::dispatch::Site;
use self::places::Places;
use self::tls::Certificates;
use crate::config::{AppConfig, Config};
use crate::gate::{Apps, Gate};
use crate::identity;
use crate::model::Clock;

/// How long requests that are under way may go on after the signal to stop.
const DRAIN: Duration = Duration::from_secs(5);

pub(crate) struct Server {
    pub control: Arc<Control>,
    sockets: Vec<(TcpListener, SocketAddr)>,
}

/// The part of a server that stays in reach while it runs.
pub(crate) struct Control {
    site: Arc<Site>,
    certificates: Arc<Certificates>,
    /// Each listener that the settings ask for, with the address that it got.
    bound: Vec<(Wanted, SocketAddr)>,
}

/// Apps that name one address share its listener, but each port 0 stands for another port: so that comes with a name.
type Wanted = (SocketAddr, Option<String>);

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot listen on {0}: {1}. Choose another address with --listen")]
    Listen(SocketAddr, io::Error),
    #[error("{0}")]
    Settings(String),
    #[error(transparent)]
    Open(#[from] identity::OpenError),
    #[error("cannot make the initial admin: {0}")]
    InitialAdmin(identity::Error),
    #[error("cannot record the settings in the store: {0}")]
    Record(identity::Error),
}

impl Server {
    /// Everything that can be made of the settings without a socket or a store.
    pub fn check(config: &Config) -> Result<Apps, StartError> {
        Certificates::read(config).map_err(StartError::Settings)?;
        apps(config, |app| wanted(config, app).0)
    }

    pub async fn bind(config: Config, clock: Arc<dyn Clock>) -> Result<Self, StartError> {
        let certificates = Arc::new(Certificates::read(&config).map_err(StartError::Settings)?);
        let (mut sockets, mut bound) = (Vec::new(), Vec::new());
        // Before the store is opened, so that a taken port leaves no data behind.
        for place in config
            .listen
            .map(|main| (main, None))
            .into_iter()
            .chain(config.apps.iter().map(|app| wanted(&config, app)))
        {
            if bound.iter().all(|(known, _)| *known != place) {
                let (socket, address) =
                    listen(place.0).map_err(|error| StartError::Listen(place.0, error))?;
                sockets.push((socket, address));
                bound.push((place, address));
            }
        }
        let apps = apps_on(&bound, &config)?;
        let for_metrics = config
            .metrics_listen
            .map(|place| listen(place).map_err(|error| StartError::Listen(place, error)))
            .transpose()?;
        let mut site = Site::open(config, apps, clock).await?;
        site.metrics_listener = for_metrics.as_ref().map(|(_, address)| *address);
        sockets.extend(for_metrics);
        let site = Arc::new(site);
        Ok(Self {
            control: Arc::new(Control {
                site,
                certificates,
                bound,
            }),
            sockets,
        })
    }

    pub async fn run(self, stop: CancellationToken) {
        let Self { control, sockets } = self;
        let (gate, tls) = (control.gate().clone(), control.certificates.acceptor());
        let (tasks, places) = (
            TaskTracker::new(),
            Places::new(
                gate.config.limits.connections,
                gate.identity.metrics().connections.clone(),
            ),
        );
        let upkeep = start_upkeep(&gate);
        for socket in sockets {
            let accepting = accept(
                socket,
                tls.clone(),
                control.site.clone(),
                places.clone(),
                tasks.clone(),
                stop.clone(),
            );
            tasks.spawn(stop.clone().run_until_cancelled_owned(accepting));
        }
        stop.cancelled().await;
        tasks.close();
        if tokio::time::timeout(DRAIN, tasks.wait()).await.is_err() {
            tracing::info!("closing {} connections that are still busy", tasks.len());
        }
        drop(upkeep);
        let _ = tokio::time::timeout(DRAIN, gate.identity.close()).await;
    }
}

impl Control {
    pub fn gate(&self) -> &Arc<Gate> {
        &self.site.gate
    }

    /// Takes the apps, their rules and the certificates from new settings: all of them, or none.
    pub async fn reload(&self, new: &Config) -> Result<(), StartError> {
        let gate = self.gate();
        if new.public_url != gate.config.public_url
            || new.tls.is_some() != gate.config.tls.is_some()
            || new.public != gate.config.public
        {
            return Err(StartError::Settings(
                "changing public_url or public, or switching TLS on or off, takes a restart".into(),
            ));
        }
        let (apps, certificates) = (
            apps_on(&self.bound, new)?,
            Certificates::read(new).map_err(StartError::Settings)?,
        );
        crate::dialects::prepare(&gate.identity, new)
            .await
            .map_err(StartError::Settings)?;
        gate.identity
            .backends
            .serve(apps.backends())
            .await
            .map_err(StartError::Record)?;
        gate.identity
            .follow_settings(new)
            .await
            .map_err(StartError::Record)?;
        *gate.apps.write() = apps;
        self.certificates.replace(certificates);
        Ok(())
    }
}

fn wanted(config: &Config, app: &AppConfig) -> Wanted {
    let address = app
        .listen
        .or(config.listen)
        .unwrap_or(([127, 0, 0, 1], 8000).into());
    (
        address,
        app.listen
            .filter(|own| own.port() == 0)
            .map(|_| app.name.clone()),
    )
}

fn apps(config: &Config, listener: impl Fn(&AppConfig) -> SocketAddr) -> Result<Apps, StartError> {
    Apps::new(config, listener, crate::dialects::adapter).map_err(StartError::Settings)
}

fn apps_on(bound: &[(Wanted, SocketAddr)], config: &Config) -> Result<Apps, StartError> {
    let address = |app: &AppConfig| {
        bound
            .iter()
            .find(|(place, _)| *place == wanted(config, app))
            .map(|(_, address)| *address)
    };
    match config.apps.iter().find(|app| address(app).is_none()) {
        Some(app) => Err(StartError::Settings(format!(
            "app {:?} needs a new listener, which takes a restart",
            app.name
        ))),
        None => apps(config, |app| address(app).unwrap_or(bound[0].1)),
    }
}

fn start_upkeep(gate: &Arc<Gate>) -> AbortOnDropHandle<()> {
    let gate = gate.clone();
    AbortOnDropHandle::new(tokio::spawn(
        async move { gate.identity.upkeep.run().await },
    ))
}

fn listen(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    let address = socket.local_addr()?;
    Ok((socket.listen(4096)?, address))
}

async fn accept(
    (socket, address): (TcpListener, SocketAddr),
    tls: Option<TlsAcceptor>,
    site: Arc<Site>,
    places: Places,
    tasks: TaskTracker,
    stop: CancellationToken,
) {
    loop {
        match socket.accept().await {
            Ok((stream, from)) => match places.admit(from.ip(), address, &site.gate.config) {
                Some(peer) => drop(tasks.spawn(connection::serve(
                    stream,
                    peer,
                    tls.clone(),
                    site.clone(),
                    stop.child_token(),
                ))),
                None => places.turn_away(stream),
            },
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
