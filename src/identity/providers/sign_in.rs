//! The end of a sign-in through a provider: finds the person's account, and brings it up to date.

use std::sync::Arc;

use super::links::{Links, linked_account, may_authenticate};
use super::lookup::ProviderLookup;
use super::mapping::{role_after_sign_in, storable_groups, wanted_username};
use crate::identity::accounts::usernames::Usernames;
use crate::identity::accounts::writer::{AccountWriter, Revoke};
use crate::identity::audit::Audit;
use crate::identity::sign_in::guess::{Target, Tested};
use crate::identity::sign_in::issuer::SessionIssuer;
use crate::identity::sign_in::lockout::Lockout;
use crate::identity::{Attempt, Error, Result, Step, names};
use crate::model::{Account, Person, Protocol, Provider, Source};
use crate::store::{Store, Tx};

/// Signs in a person whom a provider has authenticated.
pub(crate) struct ProviderSignIn {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) lockout: Arc<Lockout>,
    pub(in crate::identity) usernames: Arc<Usernames>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
    pub(in crate::identity) issuer: Arc<SessionIssuer>,
    pub(in crate::identity) provider_lookup: Arc<ProviderLookup>,
    pub(in crate::identity) links: Arc<Links>,
}

impl ProviderSignIn {
    /// The provider's authentication stands in for the password. All that follows a password
    /// follows it too.
    pub async fn sign_in(
        &self,
        attempt: &Attempt,
        provider: &Provider,
        person: Person,
    ) -> Result<Step> {
        // Both can be slow, so they are done before the write lock is taken.
        let groups = storable_groups(&person.groups);
        let wanted_name = self.username_if_new(provider, &person).await?;

        let source = &attempt.source;
        let mut tx = self.store.write().await?;
        let provider = &self.require_unchanged(&mut tx, provider).await?;
        let mut account = match linked_account(&mut tx, provider, &person).await? {
            Some(account) => account,
            None => {
                self.links
                    .find_or_create_account(&mut tx, provider, &person, &wanted_name, source)
                    .await?
            }
        };
        if !may_authenticate(provider, &account) || !attempt.admits(&account) {
            return Err(Error::NotAdmitted(
                "That account cannot sign in here through this provider.",
            ));
        }
        let tested = match provider.protocol {
            Protocol::Ldap => Tested::Password,
            Protocol::Oidc => Tested::Neither,
        };
        let guess = attempt.guess(Target::Account(&account), tested, None);
        let (mut tx, tally) = self.lockout.record_guess(tx, guess).await?;

        account.groups = groups;
        let full_name = person.full_name.as_deref().unwrap_or_default();
        if let Ok(Some(full_name)) = names::label("name", full_name, 255) {
            account.full_name = Some(full_name);
        }
        self.update_role(&mut tx, &mut account, provider, &person, source)
            .await?;
        self.account_writer.save(&mut tx, &mut account).await?;
        self.issuer
            .after_first_factor(tx, Some(tally), account, attempt)
            .await
    }

    /// The username to ask for if an account must be created. Backends are asked only about a
    /// person who has no link yet.
    async fn username_if_new(&self, provider: &Provider, person: &Person) -> Result<String> {
        let mut conn = self.store.read().await?;
        let account = linked_account(&mut conn, provider, person).await?;
        drop(conn);
        let wanted = wanted_username(person);
        if account.is_some() {
            return Ok(wanted.to_owned());
        }
        self.usernames.name_no_backend_has(wanted).await
    }

    /// Refuses a provider that was edited or switched off while the person was being authenticated.
    async fn require_unchanged(&self, tx: &mut Tx<'_>, provider: &Provider) -> Result<Provider> {
        let current = tx.provider(provider.id).await?;
        let unchanged = current.filter(|current| current.updated_at == provider.updated_at);
        self.provider_lookup
            .usable(tx, unchanged, provider.protocol)
            .await
    }

    /// A change of role ends the account's sessions.
    async fn update_role(
        &self,
        tx: &mut Tx<'_>,
        account: &mut Account,
        provider: &Provider,
        person: &Person,
        source: &Source,
    ) -> Result<()> {
        let role = role_after_sign_in(provider, person, account);
        if role == account.role {
            return Ok(());
        }
        let change = format!("role: {} to {role}, by {}", account.role, provider.slug);
        account.role = role;
        let event = self.audit.event("account_changed", Some(account), source);
        tx.audit(event.detail(change)).await?;
        self.account_writer
            .end_sessions(tx, account, Revoke::Sessions, None)
            .await?;
        Ok(())
    }
}
