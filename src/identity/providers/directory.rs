//! Passwords that a directory checks. Wrong ones count exactly as local ones do.

use std::sync::Arc;

use super::links::{Links, linked};
use super::lookup::ProviderLookup;
use super::sign_in::ProviderSignIn;
use crate::identity::secrets::hashing::Verdict;
use crate::identity::sign_in::address_limit::AddressLimits;
use crate::identity::sign_in::lockout::{Lockout, Target, Tested};
use crate::identity::sign_in::password::PasswordSignIn;
use crate::identity::sign_in::password_check::PasswordCheck;
use crate::identity::transactions::Transactions;
use crate::identity::{Attempt, Error, Me, Result, Step};
use crate::model::{Account, Person, Protocol, Provider, Secret};
use crate::outside::ldap::Directory;
use crate::store::Store;

/// Signs people in by a password that a directory checks.
pub(crate) struct DirectorySignIn {
    pub(in crate::identity) store: Arc<Store>,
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
        self.address_limits
            .throttle(attempt.door.limit, &attempt.source)
            .await?;
        let providers = [self
            .provider_lookup
            .usable_by_slug(slug, Protocol::Ldap)
            .await?];
        let (provider, person) = self
            .ask_directories(attempt, &providers, name, password, None)
            .await?;
        self.provider_sign_in
            .sign_in(attempt, provider, person)
            .await
    }

    /// For a form that takes local and directory passwords alike. The password of an account that exists here goes only
    /// to a directory that it is linked to.
    pub async fn sign_in_here_or_there(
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
        // A locked account takes one way whatever the password, or the time of the refusal would tell a right one.
        let counts = self
            .lockout
            .counts(
                &mut self.store.read().await?,
                Target::Typed(name, found.as_ref()),
                device,
            )
            .await;
        // One that is locked in secret takes the way of a wrong password, and one that says so asks no directory.
        let asks_directory =
            counts.is_ok_and(|counts| counts.is_locked_in_secret || verdict == Verdict::Wrong);
        if !asks_directory {
            return self
                .sign_in
                .with_verdict(attempt, name, found, verdict)
                .await;
        }
        let (provider, person) = self
            .ask_directories(attempt, &providers, name, password, found)
            .await?;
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
        self.address_limits
            .throttle(attempt.door.limit, &attempt.source)
            .await?;
        let providers = [self
            .provider_lookup
            .usable_by_slug(slug, Protocol::Ldap)
            .await?];
        let (provider, person) = self
            .ask_directories(attempt, &providers, name, password, None)
            .await?;
        let (mut tx, account) = self.transactions.begin_as(me).await?;
        self.links
            .link(&mut tx, &account, provider, &person, &me.source)
            .await?;
        Ok(tx.commit().await?)
    }

    /// Asks each directory in turn, until one knows the name. `local` is the account of that name here, if any.
    async fn ask_directories<'a>(
        &self,
        attempt: &Attempt,
        providers: &'a [Provider],
        name: &str,
        password: &Secret,
        local: Option<Account>,
    ) -> Result<(&'a Provider, Person)> {
        let links = self
            .store
            .read()
            .await?
            .links_of(local.as_ref().map(|account| account.id).unwrap_or_default())
            .await?;
        let is_settled = !links.is_empty()
            || local
                .as_ref()
                .is_some_and(|account| account.password_hash.is_some());
        let mut account = local;
        let mut entry = None;
        let mut known = None;
        let mut failure = None;
        for provider in providers {
            let directory = Directory {
                settings: &provider.settings,
                secrets: &self.provider_lookup.secrets(provider)?,
                reach: self.provider_lookup.reach(provider),
            };
            let found = match is_settled && links.iter().all(|link| link.provider != provider.id) {
                // Only whether it is up, so that an outage looks the same for every name.
                true => directory.test().await.map(|_| None),
                false => directory.find(name).await,
            };
            let Some(mut found) = found.map_err(|error| failure = Some(error)).ok().flatten()
            else {
                continue;
            };
            let mut conn = self.store.read().await?;
            // Counted by the entry, since a directory takes many spellings of a name.
            entry = Some(format!("{} {}", provider.id, found.person.subject));
            account = linked(&mut conn, provider, &found.person)
                .await?
                .or(account);
            // Guesses at a locked name must not go on to trip the directory's own lockout.
            let target = target(name, account.as_ref(), entry.as_deref());
            let counts = self
                .lockout
                .counts(&mut conn, target, attempt.device.as_deref())
                .await;
            drop(conn);
            self.address_limits
                .record_outcome(attempt.door.limit, &attempt.source, counts.is_err())
                .await?;
            if counts?.is_locked_in_secret {
                break;
            }
            match found.has_password(password).await {
                Ok(is_right) => {
                    (known, failure) = (is_right.then_some((provider, found.person)), None)
                }
                Err(error) => failure = Some(error),
            }
            break;
        }
        // A directory that is down locks nobody out, but must not give free guesses at a local password either.
        let error = failure.map_or(Error::WrongCredentials, Error::from);
        if matches!(error, Error::Provider(_))
            && account
                .as_ref()
                .is_none_or(|account| account.password_hash.is_none())
        {
            return self
                .address_limits
                .record_outcome(attempt.door.limit, &attempt.source, true)
                .await
                .and(Err(error));
        }
        let wrong = known
            .is_none()
            .then_some(("wrong directory password", error));
        let guess = attempt.guess(
            target(name, account.as_ref(), entry.as_deref()),
            Tested::Password,
            wrong,
        );
        let tx = self.store.write().await?;
        let (mut tx, tally) = self.lockout.record_guess(tx, guess).await?;
        if account.is_none() {
            self.lockout.clear_failures(&mut tx, &tally, None).await?;
        }
        tx.commit().await?;
        known.ok_or(Error::WrongCredentials)
    }
}

fn target<'a>(name: &'a str, account: Option<&'a Account>, entry: Option<&'a str>) -> Target<'a> {
    match (account, entry) {
        (None, Some(entry)) => Target::Entry(name, entry),
        _ => Target::Typed(name, account),
    }
}
