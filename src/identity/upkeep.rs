//! Work that a running server does off the request path.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::backends::Backends;
use super::certificate_warnings::CertificateWarnings;
use super::clients::backchannel::Backchannel;
use super::clients::signing_keys::SigningKeys;
use super::providers::directory::check::DirectoryCheck;
use super::secrets::hashing::Hasher;
use super::sessions::last_uses::LastUses;
use super::sessions::limits::apply_limits;
use super::sign_in::address_limit::AddressLimits;
use crate::config::SessionLimits;
use crate::model::Clock;
use crate::outside::mail::Mailer;
use crate::store::{self, Store};

const CLEAN_UP_INTERVAL: Duration = Duration::from_secs(5);

/// Old rows are pruned at the first clean-up, and then every ten minutes.
const CLEAN_UPS_PER_PRUNE: u64 = 120;

/// Runs a server's background tasks.
pub(crate) struct Upkeep {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) hasher: Arc<Hasher>,
    pub(in crate::identity) backends: Backends,
    pub(in crate::identity) mailer: Option<Arc<Mailer>>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) last_uses: Arc<LastUses>,
    pub(in crate::identity) directory_check: Arc<DirectoryCheck>,
    pub(in crate::identity) signing_keys: Arc<SigningKeys>,
    pub(in crate::identity) backchannel: Arc<Backchannel>,
    pub(in crate::identity) certificate_warnings: CertificateWarnings,
    pub(in crate::identity) audit_life: Duration,
}

impl Upkeep {
    /// Runs until it is dropped.
    pub async fn run(&self) {
        tokio::join!(
            self.store.keep_following(),
            self.clean_up(),
            self.backends.follow_accounts(),
            self.directory_check.run(),
            self.backchannel.run(),
            self.certificate_warnings.run(),
            self.deliver_mail()
        );
    }

    /// Makes this process a node: it uses its cache, and revocations wait for it. Runs when a
    /// server starts.
    pub async fn join_nodes(&self) {
        // After a failure, `run` tries again and reports it.
        let _ = self.store.follow_changes().await;
    }

    /// Applies `[sessions]` to the sessions that exist. Runs when a server starts.
    pub async fn apply_session_limits(&self, limits: SessionLimits) -> super::Result<()> {
        let mut tx = self.store.write().await?;
        apply_limits(&mut tx, limits, self.clock.now()).await?;
        Ok(tx.commit_without_waiting().await?)
    }

    /// Deletes expired rows, in batches so that other writers get the lock in between.
    pub async fn prune(&self) -> Result<(), store::Error> {
        loop {
            let mut tx = self.store.write().await?;
            let has_more = tx.prune(self.clock.now(), self.audit_life).await?;
            tx.commit().await?;
            if !has_more {
                return Ok(());
            }
        }
    }

    async fn deliver_mail(&self) {
        if let Some(mailer) = &self.mailer {
            mailer.deliver_all().await;
        }
    }

    async fn clean_up(&self) {
        for round in 0_u64.. {
            sleep(CLEAN_UP_INTERVAL).await;
            self.hasher.release_idle_memory();
            self.address_limits.prune();
            if let Err(error) = self.last_uses.save().await {
                tracing::warn!("cannot save the last use of sessions: {error}");
            }
            if round % CLEAN_UPS_PER_PRUNE == 0
                && let Err(error) = self.prune().await
            {
                tracing::warn!("cannot prune old rows: {error}");
            }
            if round % CLEAN_UPS_PER_PRUNE == 0
                && let Err(error) = self.signing_keys.rotate_if_due().await
            {
                tracing::warn!("cannot rotate the signing key: {error}");
            }
        }
    }
}
