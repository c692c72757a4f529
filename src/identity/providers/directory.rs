//! Passwords that a directory checks. Wrong ones count exactly as local ones do.

use super::links::linked;
use crate::identity::secrets::hashing::Verdict;
use crate::identity::sign_in::lockout::{Target, Tested};
use crate::identity::{Attempt, Error, Identity, Me, Result, Step};
use crate::model::{Account, Person, Protocol, Provider, Secret};
use crate::outside::ldap::Directory;

impl Identity {
    pub async fn sign_in_by_directory(
        &self,
        attempt: &Attempt,
        slug: &str,
        name: &str,
        password: &Secret,
    ) -> Result<Step> {
        self.knock(attempt.door.limit, &attempt.source).await?;
        let providers = [self.usable_by_slug(slug, Protocol::Ldap).await?];
        let (provider, person) = self.vouched(attempt, &providers, name, password, None).await?;
        self.sign_in_vouched(attempt, provider, person).await
    }

    /// For a form that takes local and directory passwords alike. The password of an account that exists here goes only
    /// to a directory that it is linked to.
    pub async fn sign_in_anywhere(
        &self,
        attempt: &Attempt,
        organization: Option<&str>,
        name: &str,
        password: &Secret,
    ) -> Result<Step> {
        let mut providers = self.offered_providers(organization).await?;
        providers.retain(|provider| provider.protocol == Protocol::Ldap);
        providers.sort_by_key(|provider| provider.limited_author.is_some());
        let found = self.knock_for(attempt, name).await?;
        if providers.is_empty() {
            return self.sign_in_as(attempt, name, found, password).await;
        }
        let device = attempt.device.as_deref();
        let verdict = self.verify_password(found.as_ref(), password, device).await?;
        // A locked account takes one way whatever the password, or the time of the refusal would tell a right one.
        let counts = self.counts(&mut self.store.read().await?, Target::Typed(name, found.as_ref()), device).await;
        // One that is locked in secret takes the way of a wrong password, and one that says so asks no directory.
        let asks_directory = counts.is_ok_and(|counts| counts.is_locked_in_secret || verdict == Verdict::Wrong);
        if !asks_directory {
            return self.sign_in_verified(attempt, name, found, verdict).await;
        }
        let (provider, person) = self.vouched(attempt, &providers, name, password, found).await?;
        self.sign_in_vouched(attempt, provider, person).await
    }

    pub async fn link_directory(
        &self,
        me: &Me,
        attempt: &Attempt,
        slug: &str,
        name: &str,
        password: &Secret,
    ) -> Result<()> {
        me.require_confirmed()?;
        self.knock(attempt.door.limit, &attempt.source).await?;
        let providers = [self.usable_by_slug(slug, Protocol::Ldap).await?];
        let (provider, person) = self.vouched(attempt, &providers, name, password, None).await?;
        let (mut tx, account) = self.begin_as(me).await?;
        self.link(&mut tx, &account, provider, &person, &me.source).await?;
        Ok(tx.commit().await?)
    }

    /// Asks each directory in turn, until one knows the name. `local` is the account of that name here, if any.
    async fn vouched<'a>(
        &self,
        attempt: &Attempt,
        providers: &'a [Provider],
        name: &str,
        password: &Secret,
        local: Option<Account>,
    ) -> Result<(&'a Provider, Person)> {
        let links =
            self.store.read().await?.links_of(local.as_ref().map(|account| account.id).unwrap_or_default()).await?;
        let is_settled = !links.is_empty() || local.as_ref().is_some_and(|account| account.password_hash.is_some());
        let mut account = local;
        let mut entry = None;
        let mut known = None;
        let mut failure = None;
        for provider in providers {
            let directory = Directory {
                settings: &provider.settings,
                secrets: &self.provider_secrets(provider)?,
                reach: self.reach(provider),
            };
            let found = match is_settled && links.iter().all(|link| link.provider != provider.id) {
                // Only whether it is up, so that an outage looks the same for every name.
                true => directory.test().await.map(|_| None),
                false => directory.find(name).await,
            };
            let Some(mut found) = found.map_err(|error| failure = Some(error)).ok().flatten() else { continue };
            let mut conn = self.store.read().await?;
            // Counted by the entry, since a directory takes many spellings of a name.
            entry = Some(format!("{} {}", provider.id, found.person.subject));
            account = linked(&mut conn, provider, &found.person).await?.or(account);
            // Guesses at a locked name must not go on to trip the directory's own lockout.
            let target = target(name, account.as_ref(), entry.as_deref());
            let counts = self.counts(&mut conn, target, attempt.device.as_deref()).await;
            drop(conn);
            self.judge_address(attempt.door.limit, &attempt.source, counts.is_err()).await?;
            if counts?.is_locked_in_secret {
                break;
            }
            match found.has_password(password).await {
                Ok(is_right) => (known, failure) = (is_right.then_some((provider, found.person)), None),
                Err(error) => failure = Some(error),
            }
            break;
        }
        // A directory that is down locks nobody out, but must not give free guesses at a local password either.
        let error = failure.map_or(Error::WrongCredentials, Error::from);
        if matches!(error, Error::Provider(_)) && account.as_ref().is_none_or(|account| account.password_hash.is_none())
        {
            return self.judge_address(attempt.door.limit, &attempt.source, true).await.and(Err(error));
        }
        let wrong = known.is_none().then_some(("wrong directory password", error));
        let guess = attempt.guess(target(name, account.as_ref(), entry.as_deref()), Tested::Password, wrong);
        let tx = self.store.write().await?;
        let (mut tx, tally) = self.judge(tx, guess).await?;
        if account.is_none() {
            self.clear_failures(&mut tx, &tally, None).await?;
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
