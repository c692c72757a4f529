//! Passwords that a directory checks. Wrong passwords count exactly as they do for a local account.

pub(in crate::identity) mod check;

use std::sync::Arc;

use self::check::DirectoryCheck;
use super::admission;
use super::links::{Links, linked_account};
use super::lookup::ProviderLookup;
use super::sign_in::ProviderSignIn;
use crate::identity::secrets::hashing::Verdict;
use crate::identity::sign_in::address_limit::{AddressLimits, Outcome};
use crate::identity::sign_in::guess::{Rejection, Target, Tested};
use crate::identity::sign_in::lockout::Lockout;
use crate::identity::sign_in::password::PasswordSignIn;
use crate::identity::sign_in::password_check::PasswordCheck;
use crate::identity::transactions::Transactions;
use crate::identity::{Attempt, Error, Me, Result, Step};
use crate::model::{Account, Person, Protocol, Provider, Secret};
use crate::outside::dial::Failure;
use crate::outside::ldap::Directory;
use crate::store::Store;

/// Signs people in by a password that a directory checks.
pub(crate) struct DirectorySignIn {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) check: Arc<DirectoryCheck>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) lockout: Arc<Lockout>,
    pub(in crate::identity) password_check: Arc<PasswordCheck>,
    pub(in crate::identity) sign_in: Arc<PasswordSignIn>,
    pub(in crate::identity) provider_lookup: Arc<ProviderLookup>,
    pub(in crate::identity) links: Arc<Links>,
    pub(in crate::identity) provider_sign_in: Arc<ProviderSignIn>,
}

impl DirectorySignIn {
    pub async fn sign_in(
        &self,
        attempt: &Attempt,
        slug: &str,
        name: &str,
        password: &Secret,
    ) -> Result<Step> {
        let provider = self.throttle_and_find(attempt, slug).await?;
        let providers = [provider];
        let (provider, person) = self
            .authenticate(attempt, &providers, name, password, None)
            .await?;
        self.check.resume_person(provider, &person).await?;
        self.provider_sign_in
            .sign_in(attempt, provider, person)
            .await
    }

    /// For a form that takes local and directory passwords alike. The password of an account that
    /// exists here goes only to a directory that it is linked to.
    pub async fn sign_in_local_or_directory(
        &self,
        attempt: &Attempt,
        organization: Option<&str>,
        name: &str,
        password: &Secret,
    ) -> Result<Step> {
        let mut providers = self.provider_lookup.offered(organization).await?;
        providers.retain(|provider| provider.protocol == Protocol::Ldap);
        providers.sort_by_key(|provider| provider.limited_author.is_some());
        let found = self.sign_in.throttle_and_find(attempt, name).await?;
        if providers.is_empty() {
            return self
                .sign_in
                .as_account(attempt, name, found, password)
                .await;
        }
        let device = attempt.device.as_deref();
        let verdict = self
            .password_check
            .verify(found.as_ref(), password, device)
            .await?;
        // A locked account takes one path whatever the password, or the time of the refusal would
        // reveal a right password.
        let target = Target::Typed(name, found.as_ref());
        let mut conn = self.store.read().await?;
        let counts = self.lockout.counts(&mut conn, target, device).await;
        drop(conn);
        // An account that is locked in secret takes the path of a wrong password. For an account
        // whose lock is disclosed, no directory is asked.
        let asks_directory =
            counts.is_ok_and(|counts| counts.is_locked_in_secret || verdict == Verdict::Wrong);
        if !asks_directory {
            return self
                .sign_in
                .with_verdict(attempt, name, found, verdict)
                .await;
        }
        let (provider, person) = self
            .authenticate(attempt, &providers, name, password, found)
            .await?;
        self.check.resume_person(provider, &person).await?;
        self.provider_sign_in
            .sign_in(attempt, provider, person)
            .await
    }

    pub async fn link(
        &self,
        me: &Me,
        attempt: &Attempt,
        slug: &str,
        name: &str,
        password: &Secret,
    ) -> Result<()> {
        me.require_confirmed()?;
        let provider = self.throttle_and_find(attempt, slug).await?;
        let providers = [provider];
        let (provider, person) = self
            .authenticate(attempt, &providers, name, password, None)
            .await?;
        let extra = self.provider_lookup.extra_settings(provider)?;
        admission::check(provider, &extra, &person.clone().into())?;
        let (mut tx, account) = self.transactions.begin_as_self(me).await?;
        self.links
            .link(&mut tx, &account, provider, &person, &me.source)
            .await?;
        Ok(tx.commit().await?)
    }

    async fn throttle_and_find(&self, attempt: &Attempt, slug: &str) -> Result<Provider> {
        self.address_limits
            .throttle(attempt.door.limit, &attempt.source)
            .await?;
        self.provider_lookup
            .usable_by_slug(slug, Protocol::Ldap)
            .await
    }

    /// Has the directories check the password, and counts the guess. `local` is the account of that
    /// name here, if any.
    async fn authenticate<'a>(
        &self,
        attempt: &Attempt,
        providers: &'a [Provider],
        name: &str,
        password: &Secret,
        local: Option<Account>,
    ) -> Result<(&'a Provider, Person)> {
        let Answer {
            account,
            entry,
            authenticated,
            failure,
        } = self
            .ask_directories(attempt, providers, name, password, local)
            .await?;

        // A directory that is down locks nobody out, but must not give free guesses at a local
        // password either.
        let error = failure.map_or(Error::WrongCredentials, Error::from);
        if matches!(error, Error::Provider(_)) && !has_local_password(account.as_ref()) {
            self.address_limits
                .record_outcome(attempt.door.limit, &attempt.source, Outcome::Failure)
                .await?;
            return Err(error);
        }

        let rejection = authenticated.is_none().then_some(Rejection {
            reason: "wrong directory password",
            error,
        });
        let target = lockout_target(name, account.as_ref(), entry.as_deref());
        let guess = attempt.guess(target, Tested::Password, rejection);
        let tx = self.store.write().await?;
        let (mut tx, tally) = self.lockout.record_guess(tx, guess).await?;
        if account.is_none() {
            self.lockout.clear_failures(&mut tx, &tally, None).await?;
        }
        tx.commit_without_waiting().await?;
        authenticated.ok_or(Error::WrongCredentials)
    }

    /// Asks each directory in turn, until one knows the name.
    async fn ask_directories<'a>(
        &self,
        attempt: &Attempt,
        providers: &'a [Provider],
        name: &str,
        password: &Secret,
        local: Option<Account>,
    ) -> Result<Answer<'a>> {
        let local_id = local.as_ref().map(|account| account.id).unwrap_or_default();
        let links = self.store.read().await?.links_of(local_id).await?;
        let only_linked_directories = !links.is_empty() || has_local_password(local.as_ref());
        let mut answer = Answer {
            account: local,
            ..Answer::default()
        };
        for provider in providers {
            let directory = Directory {
                settings: &provider.settings,
                secrets: &self.provider_lookup.secrets(provider)?,
                reach: self.provider_lookup.reach(provider),
            };
            let is_linked = links.iter().any(|link| link.provider == provider.id);
            let search = if only_linked_directories && !is_linked {
                // Only whether it is up, so that an outage looks the same for every name.
                directory.require_up().await.map(|()| None)
            } else {
                directory.find(name).await
            };
            let mut found = match search {
                Ok(Some(found)) => found,
                Ok(None) => continue,
                Err(failure) => {
                    answer.failure = Some(failure);
                    continue;
                }
            };

            let mut conn = self.store.read().await?;
            answer.entry = Some(format!("{} {}", provider.id, found.person.subject));
            if let Some(account) = linked_account(&mut conn, provider, &found.person).await? {
                answer.account = Some(account);
            }
            // Guesses at a locked name must not go on to trip the directory's own lockout.
            let target = lockout_target(name, answer.account.as_ref(), answer.entry.as_deref());
            let device = attempt.device.as_deref();
            let counts = self.lockout.counts(&mut conn, target, device).await;
            drop(conn);
            let outcome = if counts.is_ok() {
                Outcome::Success
            } else {
                Outcome::Failure
            };
            self.address_limits
                .record_outcome(attempt.door.limit, &attempt.source, outcome)
                .await?;
            if counts?.is_locked_in_secret {
                break;
            }

            match found.has_password(password).await {
                Ok(is_right) => {
                    answer.authenticated = is_right.then_some((provider, found.person));
                    answer.failure = None;
                }
                Err(failure) => answer.failure = Some(failure),
            }
            break;
        }
        Ok(answer)
    }
}

/// What the directories said of a name and a password.
#[derive(Default)]
struct Answer<'a> {
    /// The account that the entry is linked to, or else the local account of that name.
    account: Option<Account>,
    /// The key of the entry that has the name. Failures are counted by it, since a directory takes
    /// many spellings of a name.
    entry: Option<String>,
    /// Set if the password was right.
    authenticated: Option<(&'a Provider, Person)>,
    /// The last failure to reach a directory, unless a directory checked the password after it.
    failure: Option<Failure>,
}

fn has_local_password(account: Option<&Account>) -> bool {
    account.is_some_and(|account| account.password_hash.is_some())
}

fn lockout_target<'a>(
    name: &'a str,
    account: Option<&'a Account>,
    entry: Option<&'a str>,
) -> Target<'a> {
    match (account, entry) {
        (None, Some(entry)) => Target::Entry(name, entry),
        _ => Target::Typed(name, account),
    }
}
