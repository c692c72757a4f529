//! What every listener serves, and how it is opened: the gate, Doorward's own routes and their
//! budget for bodies.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio_util::task::AbortOnDropHandle;

use super::bodies::BodyBudget;
use super::error::StartError;
use super::probes;
use crate::config::{AppConfig, Config};
use crate::gate::{Apps, Gate, Hosting, Routes};
use crate::identity::Identity;
use crate::model::Clock;
use crate::web::peer::Peer;
use crate::{api, dialects, oauth, pages};

pub(super) struct Site {
    pub gate: Arc<Gate>,
    /// The routes under `/_doorward`.
    pub routes: Routes,
    pub bodies: BodyBudget,
    /// The listener that serves metrics and probes, and nothing else.
    pub metrics_listener: Option<SocketAddr>,
    /// The one listener that stays plain under HTTPS.
    pub redirect_listener: Option<SocketAddr>,
}

impl Site {
    pub async fn open(
        config: Config,
        apps: Apps,
        hosting: Arc<dyn Hosting>,
        clock: Arc<dyn Clock>,
    ) -> Result<Self, StartError> {
        let identity = Identity::open(&config, clock).await?;

        identity
            .upkeep
            .apply_session_limits(config.sessions)
            .await
            .map_err(StartError::Record)?;
        identity
            .setup
            .create_initial_admin(&config)
            .await
            .map_err(StartError::InitialAdmin)?;
        identity
            .providers
            .declare(&config.providers)
            .await
            .map_err(StartError::Settings)?;
        dialects::prepare(&identity, &config)
            .await
            .map_err(StartError::Settings)?;

        let routes = pages::routes()
            .with("/_doorward/api/v1", &api::all_routes())
            .with("", &oauth::routes())
            .get("/_doorward/openapi.json", api::document)
            .get(probes::METRICS, probes::metrics_by_key);
        let gate = Gate::new(identity, config.clone(), apps);
        gate.deploy(config, hosting)
            .await
            .map_err(StartError::Record)?;
        gate.identity.upkeep.join_nodes().await;
        Ok(Self {
            gate: Arc::new(gate),
            routes,
            bodies: BodyBudget::default(),
            metrics_listener: None,
            redirect_listener: None,
        })
    }

    /// Metrics must be in reach while no certificate can be had, since they report just that.
    pub fn takes_plain_metrics(&self, peer: &Peer) -> bool {
        let config = &self.gate.config;
        self.metrics_listener == Some(peer.listener) && (config.acme.is_some() || config.local_ca)
    }

    /// Upkeep runs until the handle is dropped.
    pub fn start_upkeep(&self) -> AbortOnDropHandle<()> {
        let gate = self.gate.clone();
        let task = tokio::spawn(async move {
            tokio::join!(gate.identity.upkeep.run(), gate.follow_changes());
        });
        AbortOnDropHandle::new(task)
    }
}

pub(super) fn build_apps(
    config: &Config,
    listener: impl Fn(&AppConfig) -> SocketAddr,
) -> Result<Apps, StartError> {
    Apps::new(config, listener, dialects::adapter).map_err(StartError::Settings)
}
