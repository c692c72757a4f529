//! Suspends the accounts of people whom their directory no longer admits, until it does again.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;
use uuid::Uuid;

use crate::identity::Result;
use crate::identity::accounts::suspension;
use crate::identity::accounts::writer::AccountWriter;
use crate::identity::audit::Audit;
use crate::identity::providers::admission;
use crate::identity::providers::links::{linked_account, may_authenticate};
use crate::identity::providers::lookup::ProviderLookup;
use crate::model::{
    Account, Clock, Digest, Link, MINUTE, Person, Protocol, Provider, ProviderStatus, Role, Source,
    Timestamp,
};
use crate::outside::dial::Cause;
use crate::outside::ldap::{Directory, Standing, Survey};
use crate::store::{Conn, Purpose, Store, Ticket, Tx};

const CHECK_INTERVAL: Duration = MINUTE.saturating_mul(3);

/// So that several edits of a provider in a row bring on one check.
const DELAY: Duration = Duration::from_secs(2);

/// Asks the directories about the accounts that are linked to them.
pub(crate) struct DirectoryCheck {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
    pub(in crate::identity) provider_lookup: Arc<ProviderLookup>,
}

/// Whose turn it is to check, and when that turn ends.
enum Turn {
    Ours(Timestamp),
    Taken(Timestamp),
}

/// What one directory says of one linked account.
struct Finding<'a> {
    provider: &'a Provider,
    link: Link,
    /// `None` if the directory did not answer.
    standing: Option<Standing>,
}

impl DirectoryCheck {
    /// Runs until it is dropped.
    pub async fn run(&self) {
        loop {
            sleep(DELAY).await;
            match self.check_if_due().await {
                Ok(next) => self.wait_until(next).await,
                Err(error) => {
                    tracing::warn!("cannot check the accounts of directories: {error}");
                    sleep(MINUTE).await;
                }
            }
        }
    }

    /// Or until a provider changes.
    async fn wait_until(&self, time: Option<Timestamp>) {
        while time.is_none_or(|time| self.clock.now() < time) {
            tokio::select! {
                () = self.store.tick() => {}
                () = self.store.cache.providers_changed.notified() => return,
            }
        }
    }

    /// Someone whose password the directory has just taken need not wait for the next check.
    pub(super) async fn resume_person(&self, provider: &Provider, person: &Person) -> Result<()> {
        let extra = self.provider_lookup.extra_settings(provider)?;
        if admission::check(provider, &extra, &person.clone().into()).is_err() {
            return Ok(());
        }
        let mut conn = self.store.read().await?;
        let account = linked_account(&mut conn, provider, person).await?;
        drop(conn);
        match account {
            Some(account) if may_authenticate(provider, &account) => {
                self.resume(account.id, provider).await
            }
            _ => Ok(()),
        }
    }

    /// Returns when the next check is due, if there is a directory.
    async fn check_if_due(&self) -> Result<Option<Timestamp>> {
        let mut providers = self.store.read().await?.providers(None).await?;
        providers.retain(|provider| {
            provider.protocol == Protocol::Ldap
                && provider.settings.status == ProviderStatus::Active
        });
        if providers.is_empty() {
            return Ok(None);
        }
        let end = match self.take_turn(&providers).await? {
            Turn::Ours(end) => end,
            Turn::Taken(end) => return Ok(Some(end)),
        };
        tracing::debug!("checking the directories");
        let surveys = providers.iter().map(|provider| self.survey(provider));
        let mut by_account: HashMap<Uuid, Vec<Finding<'_>>> = HashMap::new();
        for findings in join_all(surveys).await {
            for finding in findings? {
                let account = finding.link.account;
                by_account.entry(account).or_default().push(finding);
            }
        }
        for (account, findings) in &by_account {
            // One account that cannot be written must not keep the others from being suspended.
            if let Err(error) = self.apply(*account, findings).await {
                tracing::warn!(%account, "cannot suspend or resume an account: {error}");
            }
        }
        tracing::debug!(accounts = by_account.len(), "checked the directories");
        Ok(Some(end))
    }

    /// One node gets each interval. A new one begins at once after a provider was edited.
    async fn take_turn(&self, providers: &[Provider]) -> Result<Turn> {
        // The prefix is not UTF-8, so no token that a client sends can have this digest.
        let mut versions = b"\xFFdirectory check".to_vec();
        for provider in providers {
            versions.extend(provider.id.as_bytes());
            versions.extend(provider.updated_at.0.to_be_bytes());
        }
        let key = Digest::of(versions);
        let mut conn = self.store.read().await?;
        if let Some(end) = self.end_of_turn(&mut conn, key).await? {
            return Ok(Turn::Taken(end));
        }
        drop(conn);

        let mut tx = self.store.write().await?;
        if let Some(end) = self.end_of_turn(&mut tx, key).await? {
            return Ok(Turn::Taken(end));
        }
        let turn = Ticket {
            account: None,
            data: (),
            expires_at: self.clock.now() + CHECK_INTERVAL,
        };
        tx.save_ticket(Purpose::DirectoryCheck, key, &turn).await?;
        tx.commit().await?;
        Ok(Turn::Ours(turn.expires_at))
    }

    async fn end_of_turn(&self, conn: &mut Conn, key: Digest) -> Result<Option<Timestamp>> {
        let now = self.clock.now();
        let turn = conn.ticket::<()>(Purpose::DirectoryCheck, key, now).await?;
        Ok(turn.map(|turn| turn.expires_at))
    }

    async fn survey<'a>(&self, provider: &'a Provider) -> Result<Vec<Finding<'a>>> {
        let links = self.store.read().await?.links_at(provider.id).await?;
        let unanswered = links.into_iter().map(|link| Finding {
            provider,
            link,
            standing: None,
        });
        let mut findings: Vec<_> = unanswered.collect();
        if !findings.is_empty()
            && let Err(error) = self.ask(provider, &mut findings).await
        {
            let provider = &provider.slug;
            tracing::warn!(provider, "not all accounts could be checked: {error}");
        }
        Ok(findings)
    }

    async fn ask(&self, provider: &Provider, findings: &mut [Finding<'_>]) -> Result<()> {
        let directory = Directory {
            settings: &provider.settings,
            secrets: &self.provider_lookup.secrets(provider)?,
            reach: self.provider_lookup.reach(provider),
        };
        let extra = &directory.secrets.extra_settings;
        let admits = |person: Person| admission::check(provider, extra, &person.into()).is_ok();
        let mut survey = Survey::begin(&directory).await?;
        for Finding { link, standing, .. } in findings {
            let answer = survey.standing(&link.subject, &link.label, self.clock.now(), admits);
            match answer.await {
                Ok(answer) => *standing = Some(answer),
                // One odd entry must not keep those after it from ever being checked.
                Err(failure) if failure.cause == Cause::Nonsense => {
                    tracing::warn!(name = link.label, detail = failure.detail, "{failure}");
                }
                Err(failure) => return Err(failure.into()),
            }
        }
        Ok(())
    }

    /// One directory that admits the person is enough, since they could sign in through it.
    async fn apply(&self, id: Uuid, findings: &[Finding<'_>]) -> Result<()> {
        let Some(account) = self.store.read().await?.account(id).await? else {
            return Ok(());
        };
        let counted: Vec<_> = findings
            .iter()
            .filter(|finding| may_authenticate(finding.provider, &account))
            .collect();
        let is_good = |finding: &&&Finding<'_>| finding.standing == Some(Standing::Good);
        let are_all_answered = counted.iter().all(|finding| finding.standing.is_some());
        match (counted.iter().find(is_good), counted.first()) {
            (Some(good), _) if account.disabled => self.resume(id, good.provider).await,
            (None, Some(bad)) if are_all_answered && !account.disabled => self.suspend(bad).await,
            _ => Ok(()),
        }
    }

    async fn suspend(&self, finding: &Finding<'_>) -> Result<()> {
        let mut tx = self.store.write().await?;
        let Some(mut account) = account_if_unchanged(&mut tx, finding).await? else {
            return Ok(());
        };
        if account.disabled {
            return Ok(());
        }
        let slug = &finding.provider.slug;
        let reason = match finding.standing {
            Some(Standing::Disabled) => format!("disabled or expired in {slug}"),
            Some(Standing::Refused) => format!("outside the required groups or domains of {slug}"),
            _ => format!("not found in {slug}"),
        };
        let is_lasting_super = account.role == Role::SuperAdmin && account.expires_at.is_none();
        if is_lasting_super && tx.active_super_admins().await? <= 1 {
            let user = &account.username;
            tracing::warn!(user, "the last super_admin is not suspended: {reason}");
            return Ok(());
        }
        account.disabled = true;
        suspension::mark(&mut tx, account.id, &reason).await?;
        self.commit(tx, account, "suspended", &reason).await
    }

    /// Leaves an account alone that an admin has disabled.
    async fn resume(&self, id: Uuid, provider: &Provider) -> Result<()> {
        let mut conn = self.store.read().await?;
        if suspension::reason(&mut conn, id).await?.is_none() {
            return Ok(());
        }
        drop(conn);
        let mut tx = self.store.write().await?;
        let Some(mut account) = tx.account(id).await? else {
            return Ok(());
        };
        if !suspension::unmark(&mut tx, id).await? {
            return Ok(());
        }
        account.disabled = false;
        let reason = format!("found again in {}", provider.slug);
        self.commit(tx, account, "resumed", &reason).await
    }

    async fn commit(
        &self,
        mut tx: Tx<'_>,
        mut account: Account,
        action: &str,
        reason: &str,
    ) -> Result<()> {
        self.account_writer.save(&mut tx, &mut account).await?;
        let event = self.audit.event(action, Some(&account), &Source::default());
        tx.audit(event.detail(reason)).await?;
        Ok(tx.commit_without_waiting().await?)
    }
}

/// `None` if the provider was edited, or the link removed, while the directory was being asked.
async fn account_if_unchanged(conn: &mut Conn, finding: &Finding<'_>) -> Result<Option<Account>> {
    let asked = finding.provider;
    let provider = conn.provider(asked.id).await?;
    if provider.is_none_or(|provider| provider.updated_at != asked.updated_at) {
        return Ok(None);
    }
    let link = conn.link(asked.id, &finding.link.subject).await?;
    let Some(link) = link.filter(|link| link.account == finding.link.account) else {
        return Ok(None);
    };
    let account = conn.account(link.account).await?;
    Ok(account.filter(|account| may_authenticate(asked, account)))
}
