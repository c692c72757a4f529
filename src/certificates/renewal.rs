//! Orders what is due, one name at a time. The store decides which node does.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::acme::{Failure, Issued, Window, validity};
use super::files::certified_key;
use super::schedule::{self, LEASE, Schedule};
use super::vault::Vault;
use crate::config::Certificate;
use crate::model::Timestamp;
use crate::store::{CertificateRow, Error, Setting};

/// A certificate counts against the authority's limits, so it is held through a short outage.
const SAVE_ATTEMPTS: u32 = 60;
const SAVE_PAUSE: Duration = Duration::from_secs(5);

/// What renewal asks of an ACME server.
#[async_trait]
pub(crate) trait Authority: Send + Sync {
    async fn order(
        &self,
        name: &str,
        replaces: Option<&str>,
        failures: u32,
    ) -> Result<Issued, Failure>;

    /// `None` if the authority suggests no windows.
    async fn renewal_window(&self, chain: &str) -> Result<Option<Window>, Failure>;
}

pub(super) struct Renewal {
    pub vault: Vault,
    pub schedule: Schedule,
    pub authority: Arc<dyn Authority>,
}

/// The name of a certificate's key in the vault.
pub(super) fn key_name(name: &str) -> String {
    format!("key of {name}")
}

impl Renewal {
    /// Runs at the start only, so that nodes with different settings cannot keep each other going.
    pub async fn end_outdated_waits(&self) -> Result<(), Error> {
        let mut tx = self.vault.store.write().await?;
        for mut row in tx.certificates().await? {
            if self.schedule.has_outdated_wait(&row) && row.leased_until <= self.now() {
                self.schedule.end_outdated_wait(&mut row, self.now());
                tx.save_certificate(&row).await?;
            }
        }
        tx.commit_without_waiting().await
    }

    /// Does the one thing that is most overdue. Returns when to look again; `None` without names.
    pub async fn step(&self, names: &[String]) -> Result<Option<Timestamp>, Error> {
        let stored = self.vault.store.read().await?.certificates().await?;
        let now = self.now();
        for row in &stored {
            if !names.contains(&row.name) && schedule::is_spent(row, now) {
                self.sweep(row).await?;
            }
        }
        let due_at = |row: &CertificateRow| {
            let order_at = self.schedule.order_at(row);
            let ask_at = self.schedule.ask_at(row, now);
            ask_at.map_or(order_at, |ask_at| ask_at.min(order_at))
        };
        let rows = names.iter().map(|name| {
            let row = stored.iter().find(|row| row.name == *name);
            row.cloned().unwrap_or_else(|| new_row(name))
        });
        let Some(row) = rows.min_by_key(due_at) else {
            return Ok(None);
        };
        if now < due_at(&row) {
            return Ok(Some(due_at(&row)));
        }
        if self.schedule.ask_at(&row, now).is_some_and(|at| at <= now) {
            self.ask_for_window(&row).await?;
        } else if let Some(row) = self.claim(&row.name).await? {
            self.order(&row).await?;
        }
        Ok(Some(now))
    }

    /// Deletes all that is kept for a name, unless another node has touched its row since.
    async fn sweep(&self, spent: &CertificateRow) -> Result<(), Error> {
        let name = &spent.name;
        let mut tx = self.vault.store.write().await?;
        if tx.certificate(name).await?.as_ref() == Some(spent) {
            tx.delete_certificate(name, &key_name(name)).await?;
            tx.unset(Setting::CertificateWarning(name)).await?;
        }
        tx.commit_without_waiting().await
    }

    async fn ask_for_window(&self, asked: &CertificateRow) -> Result<(), Error> {
        let chain = asked.chain.as_deref().unwrap_or_default();
        let answer = self.authority.renewal_window(chain).await;
        let mut tx = self.vault.store.write().await?;
        let row = tx.certificate(&asked.name).await?;
        let Some(mut row) = row.filter(|row| row.chain == asked.chain) else {
            return Ok(());
        };
        let retry_after = match answer {
            Ok(Some(window)) => {
                schedule::follow_window(&mut row, window.start, window.end);
                window.retry_after
            }
            Ok(None) => None,
            Err(failure) => {
                tracing::info!("cannot ask when to renew {}: {}", row.name, failure.why);
                failure.retry_after
            }
        };
        row.ask_at = self.now() + schedule::ask_pause(retry_after);
        tx.save_certificate(&row).await?;
        tx.commit_without_waiting().await
    }

    /// Takes the lease, unless another node was first.
    async fn claim(&self, name: &str) -> Result<Option<CertificateRow>, Error> {
        let mut tx = self.vault.store.write().await?;
        let row = tx.certificate(name).await?;
        let mut row = row.unwrap_or_else(|| new_row(name));
        let now = self.now();
        if now < self.schedule.order_at(&row) {
            return Ok(None);
        }
        self.schedule.begin(&mut row, now);
        tx.save_certificate(&row).await?;
        tx.commit_without_waiting().await?;
        Ok(Some(row))
    }

    async fn order(&self, claimed: &CertificateRow) -> Result<(), Error> {
        let name = &claimed.name;
        tracing::info!("ordering a certificate for {name}");
        let replaces = self.schedule.current_chain(claimed);
        let failures = u32::try_from(claimed.failures - 1).unwrap_or(0);
        // A task of its own, since both it and the order take the write lock.
        let lease = tokio::spawn(hold_lease(self.vault.clone(), name.clone()));
        let lease = AbortOnDropHandle::new(lease);
        let ordering = self.authority.order(name, replaces, failures);
        let ordered = timeout(self.schedule.order_time, ordering).await;
        let ordered = ordered.unwrap_or_else(|_| {
            Err(Failure {
                why: "The authority did not finish the order in time.".into(),
                retry_after: None,
                is_unreached: false,
            })
        });
        drop(lease);
        match ordered.and_then(usable) {
            Ok(certificate) => self.save_patiently(name, &certificate).await,
            Err(failure) => self.record_failure(claimed, &failure).await,
        }
    }

    async fn save_patiently(&self, name: &str, certificate: &Certificate) -> Result<(), Error> {
        for _ in 1..SAVE_ATTEMPTS {
            match self.save(name, certificate).await {
                Ok(()) => return Ok(()),
                Err(error) => tracing::warn!("cannot store the certificate for {name}: {error}"),
            }
            sleep(SAVE_PAUSE).await;
        }
        self.save(name, certificate).await
    }

    async fn save(&self, name: &str, certificate: &Certificate) -> Result<(), Error> {
        let mut tx = self.vault.store.write().await?;
        let row = tx.certificate(name).await?;
        let mut row = row.unwrap_or_else(|| new_row(name));
        self.schedule
            .succeed(&mut row, &certificate.chain, self.now());
        tx.save_certificate(&row).await?;
        let key = certificate.key.expose();
        self.vault.put(&mut tx, &key_name(name), key).await?;
        tx.commit_without_waiting().await?;
        if let Some((_, end)) = validity(&certificate.chain) {
            tracing::info!("got a certificate for {name}, good until {end}");
        }
        Ok(())
    }

    async fn record_failure(
        &self,
        claimed: &CertificateRow,
        failure: &Failure,
    ) -> Result<(), Error> {
        let mut tx = self.vault.store.write().await?;
        let row = tx.certificate(&claimed.name).await?;
        // If the lease ran out meanwhile, the row is another node's.
        let Some(mut row) = row.filter(|row| row.retry_at == claimed.retry_at) else {
            return Ok(());
        };
        schedule::fail(&mut row, failure, self.now());
        tracing::warn!(
            "cannot get a certificate for {}; trying again at {}: {}",
            row.name,
            row.retry_at,
            failure.why
        );
        tx.save_certificate(&row).await?;
        tx.commit_without_waiting().await
    }

    fn now(&self) -> Timestamp {
        self.vault.clock.now()
    }
}

async fn hold_lease(vault: Vault, name: String) -> Infallible {
    loop {
        sleep(LEASE / 4).await;
        let extend = async {
            let mut tx = vault.store.write().await?;
            let until = vault.clock.now() + LEASE;
            tx.extend_certificate_lease(&name, until).await?;
            tx.commit_without_waiting().await
        };
        if let Err(error) = extend.await {
            tracing::debug!("cannot extend the lease on the order for {name}: {error}");
        }
    }
}

/// What cannot be served must not replace what can.
fn usable(issued: Issued) -> Result<Certificate, Failure> {
    let certificate = Certificate {
        chain: issued.chain,
        key: issued.key,
    };
    let why = match certified_key(&certificate) {
        Ok(_) if validity(&certificate.chain).is_some() => return Ok(certificate),
        Ok(_) => "its dates cannot be read".into(),
        Err(why) => why,
    };
    Err(Failure {
        why: format!("The authority sent a certificate that cannot be used: {why}."),
        retry_after: None,
        is_unreached: false,
    })
}

fn new_row(name: &str) -> CertificateRow {
    CertificateRow {
        name: name.to_owned(),
        ..CertificateRow::default()
    }
}
