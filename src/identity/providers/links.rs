//! From a person whom a provider vouches for to an account. Identity is the pair of provider and subject.

use std::sync::Arc;

use uuid::Uuid;

use super::lookup::ProviderLookup;
use crate::identity::accounts::usernames::Usernames;
use crate::identity::accounts::writer::AccountWriter;
use crate::identity::audit::Audit;
use crate::identity::transactions::Transactions;
use crate::identity::{Error, Me, Result, names};
use crate::model::{Account, Clock, Link, Person, Provider, Role, Source};
use crate::store::{Conn, Store, Tx};

const ADDRESS_TAKEN: Error = Error::NotAdmitted(
    "An account has your email address already. Sign in to it, and link this provider on the account page.",
);

/// Links accounts to the people whom providers vouch for.
pub(crate) struct Links {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) usernames: Arc<Usernames>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
    pub(in crate::identity) provider_lookup: Arc<ProviderLookup>,
}

impl Links {
    /// The caller's identities, each with its provider.
    pub async fn list(&self, me: &Me) -> Result<Vec<(Link, Provider)>> {
        let (mut conn, mut found) = (self.store.read().await?, Vec::new());
        for link in conn.links_of(me.account().id).await? {
            found.extend(
                conn.provider(link.provider)
                    .await?
                    .map(|provider| (link, provider)),
            );
        }
        Ok(found)
    }

    pub async fn unlink(&self, me: &Me, provider: Uuid) -> Result<()> {
        let (mut tx, account) = self.transactions.begin_as(me).await?;
        if !tx.delete_link(account.id, provider).await? {
            return Err(Error::NotFound("linked identity"));
        }
        if account.password_hash.is_none() && tx.links_of(account.id).await?.is_empty() {
            return Err(Error::Impossible("That is your only way to sign in."));
        }
        self.transactions
            .commit_as(tx, me, "identity_unlinked", &account)
            .await
    }

    pub(in crate::identity) async fn link(
        &self,
        tx: &mut Tx<'_>,
        account: &Account,
        provider: &Provider,
        person: &Person,
        source: &Source,
    ) -> Result<()> {
        if !speaks_for(provider, account) {
            return Err(Error::NotAdmitted(
                "That account cannot be linked to this provider.",
            ));
        }
        if tx.link(provider.id, &person.subject).await?.is_some()
            || tx
                .links_of(account.id)
                .await?
                .iter()
                .any(|link| link.provider == provider.id)
        {
            return Err(Error::NotAdmitted(
                "That identity, or this account, is linked at this provider already.",
            ));
        }
        let label = [&person.email, &person.username]
            .into_iter()
            .flatten()
            .find_map(|text| names::label("label", text, 255).ok().flatten());
        let link = Link {
            provider: provider.id,
            subject: person.subject.clone(),
            account: account.id,
            label: label.unwrap_or_default(),
            created_at: self.clock.now(),
        };
        tx.insert_link(&link).await?;
        Ok(tx
            .audit(
                self.audit
                    .event("identity_linked", Some(account), source)
                    .detail(&provider.slug),
            )
            .await?)
    }

    /// Someone who has not come through this provider before.
    pub(in crate::identity) async fn find_or_create_account(
        &self,
        tx: &mut Tx<'_>,
        provider: &Provider,
        person: &Person,
        wish: &str,
        source: &Source,
    ) -> Result<Account> {
        let extra = self.provider_lookup.secrets(provider)?.extra_settings;
        let email = person
            .email
            .as_deref()
            .and_then(|email| names::email(email).ok());
        let holder = match &email {
            Some(email) => tx.account_named(email).await?,
            None if extra.email_optional => None,
            None => {
                return Err(Error::NotAdmitted(
                    "The provider gave no email address for you.",
                ));
            }
        };
        let account = match holder {
            // Or a stolen key of the author's could make a provider, and become a session. They link it by hand.
            Some(holder) if provider.limited_author == Some(holder.id) => {
                return Err(ADDRESS_TAKEN);
            }
            // Both sides must have proved the address, or whoever claimed it first would share the account.
            Some(holder)
                if extra.link_by_email
                    && person.email_verified
                    && holder.email_verified
                    && holder.email == email =>
            {
                holder
            }
            Some(_) => return Err(ADDRESS_TAKEN),
            None if !provider.settings.jit_provisioning => {
                return Err(Error::NotAdmitted(
                    "You have no account here. Ask an administrator for one.",
                ));
            }
            None => {
                let mut account =
                    Account::new(&self.usernames.free_name(tx, wish).await?, self.clock.now());
                (account.email_verified, account.email) =
                    (person.email_verified && email.is_some(), email);
                (account.organization, account.role) = (
                    Some(provider.organization),
                    mapped_role(provider, person).unwrap_or(provider.settings.default_role),
                );
                self.account_writer.save(tx, &mut account).await?;
                tx.audit(
                    self.audit
                        .event("account_created", Some(&account), source)
                        .detail(&provider.slug),
                )
                .await?;
                account
            }
        };
        self.link(tx, &account, provider, person, source)
            .await
            .map(|()| account)
    }
}

pub(in crate::identity) async fn linked(
    conn: &mut Conn,
    provider: &Provider,
    person: &Person,
) -> Result<Option<Account>> {
    let Some(link) = conn.link(provider.id, &person.subject).await? else {
        return Ok(None);
    };
    Ok(conn.account(link.account).await?)
}

/// Whoever controls a provider can be anyone in it, so an `org_admin`'s must not speak for their peers or betters.
pub(super) fn speaks_for(provider: &Provider, account: &Account) -> bool {
    let is_within_reach = provider
        .limited_author
        .is_none_or(|author| account.role < Role::OrgAdmin || author == account.id);
    account.organization == Some(provider.organization) && is_within_reach && !account.shared
}

/// `None` if the provider maps no roles, which leaves them to admins.
pub(super) fn mapped_role(provider: &Provider, person: &Person) -> Option<Role> {
    let mapping = &provider.settings.role_mapping;
    let is_member = |group: &String| {
        person.groups.contains(group)
            || person
                .group_dns
                .iter()
                .any(|dn| dn.eq_ignore_ascii_case(group))
    };
    let granted = mapping
        .iter()
        .filter(|(_, group)| is_member(group))
        .filter_map(|(role, _)| role.parse().ok())
        .max();
    granted.or((!mapping.is_empty()).then_some(provider.settings.default_role))
}
