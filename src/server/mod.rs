//! A server's life: starting, accepting connections, reloading, and draining at shutdown.

mod bodies;
mod connection;
mod connection_limit;
mod dispatch;
pub(crate) mod embedded;
mod error;
mod https;
mod listeners;
mod probes;
mod raw_targets;
mod site;
mod tls;
mod unread_body;
mod verify;

pub(crate) use error::StartError;
pub(crate) use listeners::hosting::Offline;
pub(crate) use probes::connection_report::{CONNECTION_PROBE, ConnectionReport, Via};

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use self::connection_limit::ConnectionLimit;
use self::listeners::hosting::Listening;
use self::listeners::{Bindings, Listener, configured_address};
use self::site::{Site, build_apps};
use self::tls::Tls;
use crate::certificates::Files;
use crate::config::Config;
use crate::dialects;
use crate::gate::{Apps, Gate};
use crate::model::Clock;

/// How long requests that are under way may go on after the signal to stop.
const DRAIN: Duration = Duration::from_secs(5);

pub(crate) struct Server {
    pub control: Arc<Control>,
    /// Each listener, as it is opened.
    listeners: UnboundedReceiver<Listener>,
}

/// The part of a server that stays in reach while it runs.
pub(crate) struct Control {
    site: Arc<Site>,
    hosting: Arc<Listening>,
}

impl Server {
    /// Everything that can be made of the settings without a socket or a store.
    pub fn check(config: &Config) -> Result<Apps, StartError> {
        Files::read(config).map_err(StartError::Settings)?;
        build_apps(config, |app| configured_address(app, config))
    }

    pub async fn bind(config: Config, clock: Arc<dyn Clock>) -> Result<Self, StartError> {
        Files::read(&config).map_err(StartError::Settings)?;
        // Before the store is opened, so that a taken port leaves no data behind.
        let (bindings, listeners) = Bindings::bind(&config)?;
        let apps = bindings.apps(&config)?;
        let for_metrics = config.metrics_listen.map(|at| bindings.listen(at));
        let for_metrics = for_metrics.transpose()?;
        let for_redirects = config
            .redirect_from
            .map(|at| bindings.listen_for_redirects(at));
        let for_redirects = for_redirects.transpose()?;
        let hosting = Arc::new(Listening { bindings });

        let mut site = Site::open(config, apps, hosting.clone(), clock).await?;
        site.metrics_listener = for_metrics;
        site.redirect_listener = for_redirects;
        let control = Control {
            site: Arc::new(site),
            hosting,
        };
        Ok(Self {
            control: Arc::new(control),
            listeners,
        })
    }

    /// Serves until `stop` is cancelled, then drains the connections and closes the store.
    pub async fn run(self, stop: CancellationToken) {
        let Self {
            control,
            mut listeners,
        } = self;
        let gate = control.gate();
        let gauge = gate.identity.metrics().connections.clone();
        let tasks = TaskTracker::new();
        let speaks_https = gate.config.speaks_https();
        let certificates = gate.identity.certificates.clone();
        let acceptor = Acceptor {
            tls: speaks_https.then(|| Tls::new(certificates.clone())),
            site: control.site.clone(),
            limit: ConnectionLimit::new(gate.config.limits.connections, gauge),
            tasks: tasks.clone(),
        };
        let upkeep = control.site.start_upkeep();
        let renewal = tokio::spawn(async move { certificates.run().await });
        let renewal = AbortOnDropHandle::new(renewal);
        while let Some(Some(listener)) = stop.run_until_cancelled(listeners.recv()).await {
            let closed = listener.stop.clone();
            let accepting = acceptor.clone().run(listener);
            tasks.spawn(closed.run_until_cancelled_owned(accepting));
        }

        drop(listeners);
        control.hosting.bindings.close_all();
        tasks.close();
        if timeout(DRAIN, tasks.wait()).await.is_err() {
            tracing::info!("closing {} connections that are still busy", tasks.len());
        }
        drop(renewal);
        drop(upkeep);
        let _ = timeout(DRAIN, gate.identity.close()).await;
    }
}

impl Control {
    pub fn gate(&self) -> &Arc<Gate> {
        &self.site.gate
    }

    pub fn redirect_listener(&self) -> Option<SocketAddr> {
        self.site.redirect_listener
    }

    /// Takes the apps, their rules and the certificates from new settings: all of them, or none.
    pub async fn reload(&self, new: &Config) -> Result<(), StartError> {
        let gate = self.gate();
        let needs_restart = new.named_public_url() != gate.config.named_public_url()
            || new.speaks_https() != gate.config.speaks_https()
            || new.acme.is_some() != gate.config.acme.is_some()
            || new.local_ca != gate.config.local_ca
            || new.public != gate.config.public;
        if needs_restart {
            return Err(StartError::Settings(
                "changing public_url or public, or switching [acme], local_ca or TLS on or off, \
                 takes a restart"
                    .into(),
            ));
        }
        self.hosting.bindings.apps(new)?;
        Files::read(new).map_err(StartError::Settings)?;

        dialects::prepare(&gate.identity, new)
            .await
            .map_err(StartError::Settings)?;
        let deployed = gate.deploy(new.clone(), self.hosting.clone()).await;
        deployed.map_err(StartError::Record)
    }
}

/// What the accept loops of all listeners share.
#[derive(Clone)]
struct Acceptor {
    tls: Option<Tls>,
    site: Arc<Site>,
    limit: ConnectionLimit,
    tasks: TaskTracker,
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
            let Some(mut peer) = self.limit.admit(from.ip(), listener.address, config) else {
                self.limit.reject(stream);
                continue;
            };
            peer.tls &= self.site.redirect_listener != Some(listener.address);
            let tls = self.tls.clone().filter(|_| peer.tls);
            let site = self.site.clone();
            let stop = listener.stop.child_token();
            self.tasks
                .spawn(connection::serve(stream, peer, tls, site, stop));
        }
    }
}
