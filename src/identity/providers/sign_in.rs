//! The end of a sign-in through a provider: finds the person's account, and brings it up to date.

use std::sync::Arc;

use super::links::{Links, linked_account, may_authenticate};
use super::lookup::ProviderLookup;
use super::mapping::{role_after_sign_in, storable_groups, wanted_username};
use super::{address, admission};
use crate::identity::accounts::usernames::Usernames;
use crate::identity::accounts::writer::{AccountWriter, Revoke};
use crate::identity::audit::Audit;
use crate::identity::policy::Policy;
use crate::identity::sessions::provider_session::ProviderSession;
use crate::identity::sign_in::guess::{Target, Tested};
use crate::identity::sign_in::issuer::SessionIssuer;
use crate::identity::sign_in::lockout::Lockout;
use crate::identity::{Attempt, Error, Result, Step, names};
use crate::model::{Account, Assertion, ExtraSettings, Person, Protocol, Provider, Source};
use crate::store::{Store, Tx};

/// Signs in a person whom a provider has authenticated.
pub(crate) struct ProviderSignIn {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) policy: Arc<Policy>,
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
        assertion: impl Into<Assertion>,
    ) -> Result<Step> {
        let assertion: &Assertion = &assertion.into();
        let person = &assertion.person;
        let source = &attempt.source;
        let extra = &self.provider_lookup.extra_settings(provider)?;
        if let Err(refusal) = admission::check(provider, extra, assertion) {
            self.record_refusal(provider, assertion, &refusal, source)
                .await?;
            return Err(refusal);
        }
        // Both can be slow, so they are done before the write lock is taken.
        let groups = self.groups_to_store(provider, extra, assertion).await?;
        let wanted_name = self.username_if_new(provider, person).await?;

        let mut tx = self.store.write().await?;
        let provider = &self.require_unchanged(&mut tx, provider).await?;
        let mut account = match linked_account(&mut tx, provider, person).await? {
            Some(account) => account,
            None => {
                self.links
                    .find_or_create_account(&mut tx, provider, assertion, &wanted_name, source)
                    .await?
            }
        };
        let is_waiting = admission::is_waiting(&account, assertion);
        if !(is_waiting || may_authenticate(provider, &account)) || !attempt.admits(&account) {
            return Err(Error::NotAdmitted(
                "That account cannot sign in here through this provider.",
            ));
        }
        let tested = match provider.protocol {
            Protocol::Ldap => Tested::Password,
            Protocol::Oidc | Protocol::GitHub => Tested::Neither,
        };
        let guess = attempt.guess(Target::Account(&account), tested, None);
        let (mut tx, tally) = self.lockout.record_guess(tx, guess).await?;

        if assertion.has_all_groups || account.groups.is_empty() {
            account.groups = groups;
        }
        if !assertion.has_all_groups {
            tracing::warn!(
                user = account.username,
                provider = provider.slug,
                "the provider found the groups too many to list (group overage), \
                 so the account keeps its role and groups"
            );
        }
        if address::follow(&mut tx, &mut account, provider, extra, person).await? {
            let event = self.audit.event("account_changed", Some(&account), source);
            tx.audit(event.detail(format!("email, by {}", provider.slug)))
                .await?;
        }
        let full_name = person.full_name.as_deref().unwrap_or_default();
        if let Ok(Some(full_name)) = names::label("name", full_name, 255) {
            account.full_name = Some(full_name);
        }
        if !is_waiting {
            self.update_role(&mut tx, &mut account, provider, assertion, source)
                .await?;
        }
        self.account_writer.save(&mut tx, &mut account).await?;

        let sid = assertion.sid.as_deref();
        let attempt = Attempt {
            source: source.clone(),
            device: attempt.device.clone(),
            provider_session: sid.map(|sid| ProviderSession::new(provider.id, sid)),
            ..*attempt
        };
        self.issuer
            .after_first_factor(tx, Some(tally), account, &attempt)
            .await
    }

    /// Ends the sessions that began with one session at the provider.
    pub(super) async fn end_session(
        &self,
        tx: &mut Tx<'_>,
        provider: &Provider,
        sid: &str,
        source: &Source,
    ) -> Result<()> {
        if let Some(account) = ProviderSession::new(provider.id, sid).end(tx).await? {
            let event = self.audit.event("sign_out", Some(&account), source);
            let detail = format!("by {}", provider.slug);
            tx.audit(event.detail(detail)).await?;
        }
        Ok(())
    }

    /// Ends every session of a person whom the provider has signed out.
    pub(super) async fn sign_out(
        &self,
        tx: &mut Tx<'_>,
        provider: &Provider,
        subject: &str,
        source: &Source,
    ) -> Result<()> {
        if let Some(link) = tx.link(provider.id, subject).await?
            && let Some(mut account) = tx.account(link.account).await?
            && may_authenticate(provider, &account)
        {
            self.account_writer
                .end_sessions(tx, &mut account, Revoke::Sessions, None)
                .await?;
            let event = self.audit.event("sign_out", Some(&account), source);
            let detail = format!("everywhere, by {}", provider.slug);
            tx.audit(event.detail(detail)).await?;
        }
        Ok(())
    }

    /// Someone who no longer belongs loses the sessions that they have.
    async fn record_refusal(
        &self,
        provider: &Provider,
        assertion: &Assertion,
        refusal: &Error,
        source: &Source,
    ) -> Result<()> {
        let person = &assertion.person;
        let mut tx = self.store.write().await?;
        let mut account = linked_account(&mut tx, provider, person).await?;
        if let Some(account) = &mut account
            && assertion.has_all_groups
            && may_authenticate(provider, account)
        {
            self.account_writer
                .end_sessions(&mut tx, account, Revoke::Sessions, None)
                .await?;
        }
        let name = names::label("name", wanted_username(person), 255);
        let name = name.ok().flatten().unwrap_or_default();
        let event = self.audit.event("sign_in_failed", account.as_ref(), source);
        let detail = format!("{name} at {}: {refusal}", provider.slug);
        tx.audit(event.detail(detail)).await?;
        Ok(tx.commit().await?)
    }

    async fn groups_to_store(
        &self,
        provider: &Provider,
        extra: &ExtraSettings,
        assertion: &Assertion,
    ) -> Result<Vec<String>> {
        let mut conn = self.store.read().await?;
        let clients = conn.client_conditions().await?;
        let ticked = conn.ticked_groups(provider.organization).await?;
        let mut person = assertion.person.clone();
        person
            .groups
            .retain(|group| admission::counts_group(provider, extra, assertion.membership, group));
        let groups = storable_groups(provider, &person, |group| {
            let mut mapped = provider.settings.role_mapping.values();
            self.policy.is_group_in_a_rule(group)
                || ticked.contains(group)
                || extra.required_groups.contains(group)
                || clients.iter().any(|client| client.groups.contains(group))
                || mapped.any(|name| name == group)
        });
        Ok(groups)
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
        assertion: &Assertion,
        source: &Source,
    ) -> Result<()> {
        let role = role_after_sign_in(provider, &assertion.person, account);
        if role == account.role || (role < account.role && !assertion.has_all_groups) {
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
