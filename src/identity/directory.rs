//! Passwords that a directory checks. Wrong ones count exactly as local ones do.

use super::hashing::Verdict;
use super::people::linked;
use super::{Attempt, Error, Identity, Me, Result, Step};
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

    /// For a form that takes local and directory passwords alike. An account that has a password, and no directory,
    /// never has it sent to one.
    pub async fn sign_in_anywhere(
        &self,
        attempt: &Attempt,
        organization: Option<&str>,
        name: &str,
        password: &Secret,
    ) -> Result<Step> {
        let mut providers = self.offered_providers(organization).await?;
        providers.retain(|provider| provider.protocol == Protocol::Ldap);
        self.knock(attempt.door.limit, &attempt.source).await?;
        let mut conn = self.store.read().await?;
        let found = conn.account_named(name).await?.filter(|account| attempt.admits(account));
        let local = found.as_ref().and_then(|account| account.password_hash.as_ref());
        if let Some(account) = found.as_ref().filter(|_| local.is_some() && !providers.is_empty()) {
            let links = conn.links_of(account.id).await?;
            providers.retain(|provider| links.iter().any(|link| link.provider == provider.id));
        }
        drop(conn);
        if providers.is_empty() || self.hasher.verify(password, local).await? != Verdict::Wrong {
            return self.sign_in_as(attempt, name, found, password).await;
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
        let (mut known, mut failure) = (None, None);
        for provider in providers {
            let directory = Directory {
                settings: &provider.settings,
                secrets: &self.provider_secrets(provider)?,
                reach: self.reach(provider),
            };
            match directory.authenticate(name, password).await {
                Ok(Some((person, is_right))) => known = Some((provider, person, is_right)),
                Ok(None) => continue,
                Err(error) => failure = Some(Error::from(error)),
            }
            if known.is_some() {
                break;
            }
        }
        // A directory that is down locks nobody out, but must not give free guesses at a local password either.
        if known.is_none()
            && local.as_ref().is_none_or(|account| account.password_hash.is_none())
            && let Some(failure) = failure
        {
            self.judge_address(attempt.door.limit, &attempt.source, true).await?;
            return Err(failure);
        }
        let mut tx = self.store.write().await?;
        // Counted by the entry, since a directory takes many spellings of a name.
        let (account, key) = match &known {
            Some((provider, person, _)) => {
                (linked(&mut tx, provider, person).await?.or(local), format!("{} {}", provider.id, person.subject))
            }
            None => (local, name.to_owned()),
        };
        let known = known.filter(|(.., is_right)| *is_right);
        let wrong = known.is_none().then_some(("wrong directory password", Error::WrongCredentials));
        let (mut tx, tally) = self.judge(tx, attempt.guess(&key, account.as_ref(), wrong)).await?;
        if account.is_none() {
            self.clear_failures(&mut tx, tally).await?;
        }
        tx.commit().await?;
        known.map(|(provider, person, _)| (provider, person)).ok_or(Error::WrongCredentials)
    }
}
