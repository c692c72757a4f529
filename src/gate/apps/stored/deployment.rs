//! Puts the settings and the stored apps into force together, and follows the store.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::{MappedMutexGuard, MutexGuard};
use tokio::time::{sleep, timeout};

use crate::config::{AppConfig, Config, Stored};
use crate::gate::{Apps, Gate};
use crate::identity::{Error, Identity, Result};
use crate::model::BadField;
use crate::outside::upstream::Upstream;

/// How often a port that could not be opened is tried again.
const PORT_RETRY_PAUSE: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// What serves the apps: listeners, another program's router, or nothing at all in a command.
#[async_trait]
pub(crate) trait Hosting: Send + Sync {
    /// Opens the stored app's port unless it is open. `config` has the apps before it.
    fn open_port(&self, app: &AppConfig, config: &Config) -> std::result::Result<(), String>;

    /// Closes the ports that these settings do not use.
    fn close_unused_ports(&self, _config: &Config) {}

    fn build(&self, config: &Config) -> std::result::Result<Apps, String>;

    /// The last step before the apps are served.
    async fn prepare(&self, _identity: &Identity, _config: &Config) -> Result<()> {
        Ok(())
    }
}

/// What the apps in force were made from.
pub(in crate::gate) struct Deployment {
    hosting: Arc<dyn Hosting>,
    /// Those of the file, the flags and the variables.
    pub(super) settings: Config,
    pub(super) stored: Stored,
    /// Both together.
    pub(super) config: Config,
}

/// Apps that are ready to be served, with their ports open.
pub(super) struct Plan {
    stored: Stored,
    pub config: Config,
    pub apps: Apps,
}

impl Gate {
    /// Serves these settings and the stored apps, at the start and after a reload.
    pub async fn deploy(&self, settings: Config, hosting: Arc<dyn Hosting>) -> Result<()> {
        let mut current = self.deployment.lock().await;
        let mut next = Deployment::new(settings, hosting);
        let deploy = async {
            let stored = self.identity.stored_apps.read().await?;
            let plan = next.plan(stored)?;
            for warning in self.identity.ticks.orphan_warnings(&plan.config).await? {
                tracing::warn!("{warning}");
            }
            self.identity.follow_settings(&plan.config).await?;
            self.install(&mut next, plan).await
        };
        let deployed = deploy.await;
        if deployed.is_ok() {
            *current = Some(next);
        }
        if let Some(current) = &*current {
            current.close_unused_ports();
        }
        deployed
    }

    /// For a command, which changes stored apps and leaves the server's records alone.
    pub async fn deploy_offline(&self, hosting: Arc<dyn Hosting>) {
        let deployment = Deployment::new(self.config.clone(), hosting);
        *self.deployment.lock().await = Some(deployment);
    }

    /// Serves what the store holds now. Of many who call after one change, only the first reads.
    pub async fn follow_store(&self) -> Result<()> {
        let mut deployment = self.lock_deployment().await?;
        if self.identity.stored_apps.are_in_force() {
            return Ok(());
        }
        self.update(&mut deployment).await
    }

    /// Follows the changes of other processes, until it is dropped.
    pub async fn follow_changes(&self) {
        loop {
            self.wait_for_change().await;
            while let Err(error) = self.follow_store().await {
                if !error.is_outage() {
                    tracing::error!("cannot follow the stored apps: {error}");
                    break;
                }
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Meanwhile, tries the ports that were taken.
    async fn wait_for_change(&self) {
        let changed = self.identity.stored_apps.changed();
        tokio::pin!(changed);
        while self.lacks_a_port().await {
            if timeout(PORT_RETRY_PAUSE, &mut changed).await.is_ok() {
                return;
            }
            if let Err(error) = self.retry_ports().await {
                tracing::debug!("cannot try the ports of stored apps: {error}");
            }
        }
        changed.await;
    }

    async fn lacks_a_port(&self) -> bool {
        let deployment = self.deployment.lock().await;
        let mut left_out = deployment.iter().flat_map(|it| &it.config.left_out);
        left_out.any(|app| app.field == "listen")
    }

    async fn retry_ports(&self) -> Result<()> {
        let mut deployment = self.current_deployment().await?;
        let plan = deployment.plan(deployment.stored.clone())?;
        if plan.config.left_out.len() < deployment.config.left_out.len() {
            self.install(&mut deployment, plan).await?;
        }
        Ok(())
    }

    /// Brought up to date, and locked.
    pub(super) async fn current_deployment(&self) -> Result<MappedMutexGuard<'_, Deployment>> {
        let mut deployment = self.lock_deployment().await?;
        self.update(&mut deployment).await?;
        Ok(deployment)
    }

    async fn lock_deployment(&self) -> Result<MappedMutexGuard<'_, Deployment>> {
        let locked = self.deployment.lock().await;
        MutexGuard::try_map(locked, Option::as_mut)
            .map_err(|_| Error::Impossible("This process does not manage apps."))
    }

    async fn update(&self, deployment: &mut Deployment) -> Result<()> {
        let mark = self.identity.stored_apps.mark();
        let stored = self.identity.stored_apps.read().await?;
        if stored != deployment.stored {
            let plan = deployment.plan(stored)?;
            self.install(deployment, plan).await?;
            deployment.close_unused_ports();
        }
        self.identity.stored_apps.note_in_force(mark);
        Ok(())
    }

    pub(super) async fn install(&self, deployment: &mut Deployment, plan: Plan) -> Result<()> {
        let hosting = &deployment.hosting;
        hosting.prepare(&self.identity, &plan.config).await?;
        self.identity.backends.serve(plan.apps.backends()).await?;
        self.identity.follow_apps(&plan.config);
        *self.apps.write() = plan.apps;
        self.identity.streams.wake_all();

        let known = deployment.config.left_out_warnings();
        for warning in plan.config.left_out_warnings() {
            if !known.contains(&warning) {
                tracing::warn!("{warning}");
            }
        }
        deployment.stored = plan.stored;
        deployment.config = plan.config;
        Ok(())
    }
}

impl Deployment {
    fn new(settings: Config, hosting: Arc<dyn Hosting>) -> Self {
        Self {
            hosting,
            config: settings.clone(),
            settings,
            stored: Stored::default(),
        }
    }

    pub(super) fn plan(&self, stored: Stored) -> Result<Plan> {
        let accept = |app: &AppConfig, config: &Config| self.accept(app, config);
        let config = self.settings.with_stored(&stored, accept);
        let apps = self.hosting.build(&config);
        let apps = apps.map_err(|why| Error::invalid("settings", why))?;
        Ok(Plan {
            stored,
            config,
            apps,
        })
    }

    pub(super) fn close_unused_ports(&self) {
        self.hosting.close_unused_ports(&self.config);
    }

    fn accept(&self, app: &AppConfig, config: &Config) -> std::result::Result<(), BadField> {
        let bad = |field, why| BadField { field, why };
        if let Some(address) = &app.upstream {
            Upstream::new(address, app).map_err(|why| bad("upstream", why))?;
        }
        let opened = self.hosting.open_port(app, config);
        opened.map_err(|why| bad("listen", why))
    }
}
