//! Tells the `super_admin`s by mail that orders for a certificate keep failing.

use std::sync::Arc;

use tokio::time::sleep;

use crate::certificates::{Certificates, NameStatus};
use crate::model::{Clock, MINUTE, Role};
use crate::outside::mail::{Letter, Mailer};
use crate::store::{self, Setting, Store};

pub(super) struct CertificateWarnings {
    pub store: Arc<Store>,
    pub clock: Arc<dyn Clock>,
    pub mailer: Option<Arc<Mailer>>,
    pub certificates: Arc<Certificates>,
}

impl CertificateWarnings {
    /// Runs until it is dropped.
    pub async fn run(&self) {
        let Some(mailer) = &self.mailer else {
            return;
        };
        loop {
            self.certificates.stored_state_changed().await;
            while let Err(error) = self.send(mailer).await {
                tracing::warn!("cannot mail a warning about certificates yet: {error}");
                sleep(MINUTE).await;
            }
        }
    }

    async fn send(&self, mailer: &Mailer) -> Result<(), store::Error> {
        let mut failing = self.certificates.status().await?;
        failing.retain(NameStatus::keeps_failing);
        if failing.is_empty() {
            return Ok(());
        }
        let recipients = self.recipients().await?;
        if recipients.is_empty() {
            return Ok(());
        }
        let failing = self.claim(failing).await?;
        if failing.is_empty() {
            return Ok(());
        }
        let text = text(&failing);
        for to in recipients {
            mailer.send(Letter {
                to,
                subject: "Doorward cannot get a certificate",
                text: text.clone().into(),
                date: self.clock.now(),
            });
        }
        Ok(())
    }

    /// Those of which no node has warned yet. A name counts anew once it has another certificate.
    async fn claim(&self, failing: Vec<NameStatus>) -> Result<Vec<NameStatus>, store::Error> {
        let mut tx = self.store.write().await?;
        let mut claimed = Vec::new();
        for status in failing {
            let setting = Setting::CertificateWarning(&status.name);
            let end = status.ends_at.unwrap_or_default().to_string();
            if tx.setting(setting).await?.as_ref() != Some(&end) {
                tx.set(setting, &end).await?;
                claimed.push(status);
            }
        }
        tx.commit_without_waiting().await?;
        Ok(claimed)
    }

    async fn recipients(&self) -> Result<Vec<String>, store::Error> {
        let mut conn = self.store.read().await?;
        let admins = conn.accounts_with_role(Role::SuperAdmin).await?;
        let now = self.clock.now();
        let usable = admins.into_iter().filter(|admin| admin.is_usable(now));
        Ok(usable.filter_map(|admin| admin.email).collect())
    }
}

fn text(failing: &[NameStatus]) -> String {
    let mut text = String::new();
    for status in failing {
        let name = &status.name;
        let failures = status.failures;
        text += &format!("{failures} orders in a row have failed for {name}.\n");
        text += &match status.ends_at {
            Some(end) => format!("Its certificate is valid until {}.\n", end.date()),
            None => "It has no certificate, so browsers cannot open it.\n".into(),
        };
        if let Some(error) = &status.last_error {
            text += &format!("The last error: {error}\n");
        }
        text.push('\n');
    }
    text + "Doorward keeps trying. `doorward check` and the admin page Certificates show how it \
            goes.\n"
}
