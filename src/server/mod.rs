//! Listeners and their life: binding, accepting, and draining at shutdown.

mod connection;
mod dispatch;
mod places;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use self::dispatch::Site;
use self::places::Places;
use crate::config::{AppConfig, Config};
use crate::gate::{App, Gate};
use crate::identity::{self, Identity};
use crate::model::Clock;

/// How long requests that are under way may go on after the signal to stop.
const DRAIN: Duration = Duration::from_secs(5);

pub(crate) struct Server {
    pub gate: Arc<Gate>,
    listeners: Vec<(TcpListener, Arc<Site>)>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot listen on {0}: {1}. Choose another address with --listen")]
    Listen(SocketAddr, io::Error),
    #[error("{0}")]
    App(String),
    #[error(transparent)]
    Open(#[from] identity::OpenError),
    #[error("cannot make the initial admin: {0}")]
    InitialAdmin(identity::Error),
}

impl Server {
    /// Reads the files that the apps name.
    pub fn apps(config: &Config) -> Result<Vec<Arc<App>>, StartError> {
        let ready = |app: &AppConfig| App::new(app, &config.apps, |app| app.dialect.map(crate::dialects::adapter));
        config.apps.iter().map(|app| ready(app).map(Arc::new).map_err(StartError::App)).collect()
    }

    pub async fn bind(config: Config, clock: Arc<dyn Clock>) -> Result<Self, StartError> {
        // Apps that name one address share its listener, but each port 0 stands for another port.
        let mut groups: Vec<(SocketAddr, Vec<Arc<App>>)> =
            config.listen.map(|main| (main, Vec::new())).into_iter().collect();
        let apps = Self::apps(&config)?;
        for app in apps.iter().cloned() {
            let Some(own) = app.config.listen else {
                groups[0].1.push(app);
                continue;
            };
            match groups.iter_mut().find(|(address, _)| *address == own && own.port() != 0) {
                Some((_, apps)) => apps.push(app),
                None => groups.push((own, vec![app])),
            }
        }
        // Before the store is opened, so that a taken port leaves no data behind.
        let bind = |(address, apps)| Ok((listen(address).map_err(|error| StartError::Listen(address, error))?, apps));
        let bound = groups.into_iter().map(bind).collect::<Result<Vec<_>, StartError>>()?;

        let identity = Identity::open(&config, clock).await?;
        identity.begin_serving(config.initial_admin.as_ref()).await.map_err(StartError::InitialAdmin)?;
        identity.declare_providers(&config.providers).await.map_err(StartError::App)?;
        crate::dialects::prepare(&identity, &config).await.map_err(StartError::App)?;
        let gate = Arc::new(Gate { identity, config, apps: apps.into() });
        let routes = Arc::new(dispatch::routes());
        let site = |address, apps| Arc::new(Site { gate: gate.clone(), routes: routes.clone(), address, apps });
        let listeners = bound.into_iter().map(|((socket, address), apps)| (socket, site(address, apps))).collect();
        Ok(Self { gate, listeners })
    }

    /// Each app with the address that it is served on.
    pub fn apps_served(&self) -> impl Iterator<Item = (SocketAddr, &App)> {
        self.listeners.iter().flat_map(|(_, site)| site.apps.iter().map(|app| (site.address, &**app)))
    }

    pub async fn run(self, stop: CancellationToken) {
        let Self { gate, listeners } = self;
        let (tasks, places) = (TaskTracker::new(), Places::new(gate.config.limits.connections));
        let upkeep = gate.clone();
        let upkeep = AbortOnDropHandle::new(tokio::spawn(async move { upkeep.identity.upkeep().await }));
        for (socket, site) in listeners {
            tasks.spawn(stop.clone().run_until_cancelled_owned(accept(
                socket,
                site,
                places.clone(),
                tasks.clone(),
                stop.clone(),
            )));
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

fn listen(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    let address = socket.local_addr()?;
    Ok((socket.listen(4096)?, address))
}

async fn accept(socket: TcpListener, site: Arc<Site>, places: Places, tasks: TaskTracker, stop: CancellationToken) {
    loop {
        match socket.accept().await {
            Ok((stream, from)) => match places.admit(from.ip(), &site) {
                Some(peer) => drop(tasks.spawn(connection::serve(stream, peer, site.clone(), stop.child_token()))),
                None => places.turn_away(stream),
            },
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
