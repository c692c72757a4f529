//! A server's life: starting, accepting connections, reloading, and draining at shutdown.

mod bodies;
mod connection;
mod connection_limit;
mod dispatch;
pub(crate) mod embedded;
mod error;
mod listeners;
mod probes;
mod raw_targets;
mod site;
mod tls;
mod unread_body;
mod verify;

pub(crate) use error::StartError;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::connection_limit::ConnectionLimit;
use self::listeners::{Bindings, Listener, configured_address};
use self::site::{Site, build_apps};
use self::tls::Certificates;
use crate::config::Config;
use crate::dialects;
use crate::gate::{Apps, Gate};
use crate::model::Clock;

/// How long requests that are under way may go on after the signal to stop.
const DRAIN: Duration = Duration::from_secs(5);

pub(crate) struct Server {
    pub control: Arc<Control>,
    listeners: Vec<Listener>,
}

/// The part of a server that stays in reach while it runs.
pub(crate) struct Control {
    site: Arc<Site>,
    certificates: Arc<Certificates>,
    bindings: Bindings,
}

impl Server {
    /// Everything that can be made of the settings without a socket or a store.
    pub fn check(config: &Config) -> Result<Apps, StartError> {
        Certificates::read(config).map_err(StartError::Settings)?;
        build_apps(config, |app| configured_address(app, config))
    }

    pub async fn bind(config: Config, clock: Arc<dyn Clock>) -> Result<Self, StartError> {
        let certificates = Certificates::read(&config).map_err(StartError::Settings)?;
        // Before the store is opened, so that a taken port leaves no data behind.
        let (bindings, mut listeners) = Bindings::bind(&config)?;
        let apps = bindings.apps(&config)?;
        let for_metrics = config.metrics_listen.map(Listener::bind).transpose()?;

        let mut site = Site::open(config, apps, clock).await?;
        site.metrics_listener = for_metrics.as_ref().map(|listener| listener.address);
        listeners.extend(for_metrics);
        let control = Control {
            site: Arc::new(site),
            certificates: Arc::new(certificates),
            bindings,
        };
        Ok(Self {
            control: Arc::new(control),
            listeners,
        })
    }

    /// Serves until `stop` is cancelled, then drains the connections and closes the store.
    pub async fn run(self, stop: CancellationToken) {
        let Self { control, listeners } = self;
        let gate = control.gate();
        let gauge = gate.identity.metrics().connections.clone();
        let tasks = TaskTracker::new();
        let acceptor = Acceptor {
            tls: control.certificates.acceptor(),
            site: control.site.clone(),
            limit: ConnectionLimit::new(gate.config.limits.connections, gauge),
            tasks: tasks.clone(),
            stop: stop.clone(),
        };
        let upkeep = control.site.start_upkeep();
        for listener in listeners {
            let accepting = acceptor.clone().run(listener);
            tasks.spawn(stop.clone().run_until_cancelled_owned(accepting));
        }

        stop.cancelled().await;
        tasks.close();
        if timeout(DRAIN, tasks.wait()).await.is_err() {
            tracing::info!("closing {} connections that are still busy", tasks.len());
        }
        drop(upkeep);
        let _ = timeout(DRAIN, gate.identity.close()).await;
    }
}

impl Control {
    pub fn gate(&self) -> &Arc<Gate> {
        &self.site.gate
    }

    /// Takes the apps, their rules and the certificates from new settings: all of them, or none.
    pub async fn reload(&self, new: &Config) -> Result<(), StartError> {
        let gate = self.gate();
        let needs_restart = new.public_url != gate.config.public_url
            || new.tls.is_some() != gate.config.tls.is_some()
            || new.public != gate.config.public;
        if needs_restart {
            return Err(StartError::Settings(
                "changing public_url or public, or switching TLS on or off, takes a restart".into(),
            ));
        }
        let apps = self.bindings.apps(new)?;
        let certificates = Certificates::read(new).map_err(StartError::Settings)?;

        let identity = &gate.identity;
        dialects::prepare(identity, new)
            .await
            .map_err(StartError::Settings)?;
        identity
            .backends
            .serve(apps.backends())
            .await
            .map_err(StartError::Record)?;
        identity
            .follow_settings(new)
            .await
            .map_err(StartError::Record)?;

        *gate.apps.write() = apps;
        self.certificates.replace(certificates);
        Ok(())
    }
}

/// What the accept loops of all listeners share.
#[derive(Clone)]
struct Acceptor {
    tls: Option<TlsAcceptor>,
    site: Arc<Site>,
    limit: ConnectionLimit,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Acceptor {
    async fn run(self, listener: Listener) {
        let config = &self.site.gate.config;
        loop {
            let (stream, from) = match listener.socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Some(peer) = self.limit.admit(from.ip(), listener.address, config) else {
                self.limit.reject(stream);
                continue;
            };
            let tls = self.tls.clone();
            let site = self.site.clone();
            let stop = self.stop.child_token();
            self.tasks
                .spawn(connection::serve(stream, peer, tls, site, stop));
        }
    }
}
