//! A provider's word stands in for the password. All that follows a password follows it too.

use std::sync::Arc;

use super::links::{Links, linked, mapped_role, speaks_for};
use super::lookup::ProviderLookup;
use crate::identity::accounts::usernames::Usernames;
use crate::identity::accounts::writer::{AccountWriter, Ends};
use crate::identity::audit::Audit;
use crate::identity::sign_in::issuer::SessionIssuer;
use crate::identity::sign_in::lockout::{Lockout, Target, Tested};
use crate::identity::{Attempt, Error, Result, Step, names};
use crate::model::{Person, Protocol, Provider, Role};
use crate::store::Store;

/// Signs in a person whom a provider has vouched for.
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
    /// The provider's word stands in for the password. All that follows a password follows it too.
    pub async fn sign_in(
        &self,
        attempt: &Attempt,
        provider: &Provider,
        person: Person,
    ) -> Result<Step> {
        // Slow for a long list, so it is done before the write lock is taken.
        let groups = fitting(&person.groups);
        let is_new = linked(&mut self.store.read().await?, provider, &person)
            .await?
            .is_none();
        let wish = if is_new {
            self.usernames
                .name_no_backend_has(wished_name(&person))
                .await?
        } else {
            wished_name(&person).to_owned()
        };
        let mut tx = self.store.write().await?;
        let current = tx
            .provider(provider.id)
            .await?
            .filter(|current| current.updated_at == provider.updated_at);
        let provider = &self
            .provider_lookup
            .usable(&mut tx, current, provider.protocol)
            .await?;
        let mut account = match linked(&mut tx, provider, &person).await? {
            Some(account) => account,
            None => {
                self.links
                    .find_or_create_account(&mut tx, provider, &person, &wish, &attempt.source)
                    .await?
            }
        };
        if !speaks_for(provider, &account) || !attempt.admits(&account) {
            return Err(Error::NotAdmitted(
                "That account cannot sign in here through this provider.",
            ));
        }
        let tested = if provider.protocol == Protocol::Ldap {
            Tested::Password
        } else {
            Tested::Neither
        };
        let (mut tx, tally) = self
            .lockout
            .record_guess(tx, attempt.guess(Target::Account(&account), tested, None))
            .await?;
        let role = mapped_role(provider, &person).filter(|_| {
            account.role
                < if provider.limited_author.is_some() {
                    Role::OrgAdmin
                } else {
                    Role::SuperAdmin
                }
        });
        let role = role.map(|role| {
            if account.confined_to.is_some() {
                role.min(Role::SiteAdmin)
            } else {
                role
            }
        });
        account.groups = groups;
        account.full_name = names::label("name", &person.full_name.unwrap_or_default(), 255)
            .ok()
            .flatten()
            .or(account.full_name);
        if let Some(role) = role.filter(|role| *role != account.role) {
            let change = format!(
                "role: {} to {role}, by {}",
                std::mem::replace(&mut account.role, role),
                provider.slug
            );
            tx.audit(
                self.audit
                    .event("account_changed", Some(&account), &attempt.source)
                    .detail(change),
            )
            .await?;
            self.account_writer
                .end_sessions(&mut tx, &mut account, Ends::Sessions, None)
                .await?;
        }
        self.account_writer.save(&mut tx, &mut account).await?;
        self.issuer
            .after_first_factor(tx, Some(tally), account, attempt)
            .await
    }
}

fn wished_name(person: &Person) -> &str {
    let wish = person
        .username
        .as_deref()
        .or(person.email.as_deref())
        .unwrap_or_default();
    // A username in the form of someone else's address would take that address from them.
    wish.split('@').next().unwrap_or_default()
}

/// As many of the groups as can be kept. One that cannot is left out, and never altered into another.
fn fitting(groups: &[String]) -> Vec<String> {
    groups
        .iter()
        .filter(|group| group.trim() == *group)
        .take(1000)
        .cloned()
        .fold(Vec::new(), |kept, group| {
            names::groups([&kept[..], &[group]].concat()).unwrap_or_else(|error| {
                tracing::warn!("a group from a provider was left out: {error}");
                kept
            })
        })
}
