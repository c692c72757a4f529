//! Finds, links or creates the account of a person whom a provider has authenticated. Identity is
//! the pair of provider and subject.

use std::sync::Arc;

use uuid::Uuid;

use super::lookup::ProviderLookup;
use super::mapping::mapped_role;
use super::{address, admission};
use crate::identity::accounts::usernames::Usernames;
use crate::identity::accounts::writer::AccountWriter;
use crate::identity::audit::Audit;
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Error, Me, Result, names};
use crate::model::{Account, Assertion, Clock, Link, Person, Protocol, Provider, Role, Source};
use crate::store::{Conn, Store, Tx};

const ADDRESS_TAKEN: Error = Error::NotAdmitted(
    "An account has your email address already. \
     Sign in to it, and link this provider on the account page.",
);

/// Links accounts to the people whom providers authenticate.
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
        self.identities_of(me.account().id).await
    }

    /// The identities of an account in the admin's organization.
    pub async fn list_for(
        &self,
        admin: &Admin,
        account: &Account,
    ) -> Result<Vec<(Link, Provider)>> {
        admin.require_reach(account.organization)?;
        self.identities_of(account.id).await
    }

    async fn identities_of(&self, account: Uuid) -> Result<Vec<(Link, Provider)>> {
        let mut conn = self.store.read().await?;
        let mut identities = Vec::new();
        for link in conn.links_of(account).await? {
            if let Some(provider) = conn.provider(link.provider).await? {
                identities.push((link, provider));
            }
        }
        Ok(identities)
    }

    /// A directory can suspend only those who are linked to it, so they cannot leave by themselves.
    /// A `super_admin` could as well switch it off.
    pub fn may_unlink(&self, account: &Account, provider: &Provider) -> bool {
        provider.protocol != Protocol::Ldap || account.role == Role::SuperAdmin
    }

    pub async fn unlink(&self, me: &Me, provider: Uuid) -> Result<()> {
        let (mut tx, account) = self.transactions.begin_as_self(me).await?;
        if !tx.delete_link(account.id, provider).await? {
            return Err(Error::NotFound("linked identity"));
        }
        let provider = tx.provider(provider).await?;
        if provider.is_some_and(|provider| !self.may_unlink(&account, &provider)) {
            return Err(Error::Forbidden(
                "Ask an administrator to unlink a directory.",
            ));
        }
        if account.password_hash.is_none() && tx.links_of(account.id).await?.is_empty() {
            return Err(Error::Impossible("That is your only way to sign in."));
        }
        self.transactions
            .commit_as(tx, me, "identity_unlinked", &account)
            .await
    }

    /// A suspended account stays so until an admin enables it.
    pub async fn unlink_for(&self, admin: &Admin, id: Uuid, provider: Uuid) -> Result<()> {
        admin.require_other(id)?;
        let (mut tx, account) = self.transactions.begin_on_account(admin, id).await?;
        if !tx.delete_link(id, provider).await? {
            return Err(Error::NotFound("linked identity"));
        }
        self.transactions
            .commit_for(tx, admin, "identity_unlinked", &account)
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
        if !may_authenticate(provider, account) {
            return Err(Error::NotAdmitted(
                "That account cannot be linked to this provider.",
            ));
        }
        if is_either_linked(tx, provider, person, account).await? {
            return Err(Error::NotAdmitted(
                "That identity, or this account, is linked at this provider already.",
            ));
        }
        self.insert_link(tx, account, provider, person, source)
            .await
    }

    async fn insert_link(
        &self,
        tx: &mut Tx<'_>,
        account: &Account,
        provider: &Provider,
        person: &Person,
        source: &Source,
    ) -> Result<()> {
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
        let event = self.audit.event("identity_linked", Some(account), source);
        tx.audit(event.detail(&provider.slug)).await?;
        Ok(())
    }

    /// Links an account for someone who has not come through this provider before.
    pub(in crate::identity) async fn find_or_create_account(
        &self,
        tx: &mut Tx<'_>,
        provider: &Provider,
        assertion: &Assertion,
        wanted_name: &str,
        source: &Source,
    ) -> Result<Account> {
        let person = &assertion.person;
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
        match holder {
            // Or a stolen key of the author's could make a provider, and become a session. They
            // link it by hand.
            Some(holder) if provider.limited_author == Some(holder.id) => Err(ADDRESS_TAKEN),
            // Both sides must have proved the address, or whoever claimed it first would share the
            // account.
            Some(holder)
                if extra.link_by_email
                    && person.email_verified
                    && holder.email_verified
                    && holder.email == email =>
            {
                if self.may_rest_on_trust(tx, &holder).await? {
                    return Err(ADDRESS_TAKEN);
                }
                self.link(tx, &holder, provider, person, source).await?;
                Ok(holder)
            }
            Some(_) => Err(ADDRESS_TAKEN),
            None if !provider.settings.jit_provisioning => Err(Error::NotAdmitted(
                "You have no account here. Ask an administrator for one.",
            )),
            None => {
                let username = self.usernames.free_name(tx, wanted_name).await?;
                let mut account = self.new_account(&username, email, provider, person);
                account.email_verified =
                    account.email.is_some() && address::is_trusted(person, &extra);
                if admission::admits_strangers(&extra, assertion) {
                    account.organization = None;
                    account.role = Role::Viewer;
                }
                self.account_writer.save(tx, &mut account).await?;
                address::note_proof(tx, &account, person).await?;
                let event = self.audit.event("account_created", Some(&account), source);
                tx.audit(event.detail(&provider.slug)).await?;
                self.insert_link(tx, &account, provider, person, source)
                    .await?;
                Ok(account)
            }
        }
    }

    /// Whether the account's address may count as verified through `trust_email` alone.
    async fn may_rest_on_trust(&self, conn: &mut Conn, account: &Account) -> Result<bool> {
        for link in conn.links_of(account.id).await? {
            if let Some(provider) = conn.provider(link.provider).await?
                && self.provider_lookup.extra_settings(&provider)?.trust_email
            {
                return Ok(true);
            }
        }
        address::was_only_trusted(conn, account).await
    }

    fn new_account(
        &self,
        username: &str,
        email: Option<String>,
        provider: &Provider,
        person: &Person,
    ) -> Account {
        let mut account = Account::new(username, self.clock.now());
        account.email = email;
        account.organization = Some(provider.organization);
        account.role = mapped_role(provider, person).unwrap_or(provider.settings.default_role);
        account
    }
}

pub(in crate::identity) async fn linked_account(
    conn: &mut Conn,
    provider: &Provider,
    person: &Person,
) -> Result<Option<Account>> {
    let Some(link) = conn.link(provider.id, &person.subject).await? else {
        return Ok(None);
    };
    Ok(conn.account(link.account).await?)
}

/// Whoever controls a provider can be anyone in it, so an `org_admin`'s provider must not
/// authenticate anyone else of their rank or above.
pub(super) fn may_authenticate(provider: &Provider, account: &Account) -> bool {
    let is_within_reach = provider
        .limited_author
        .is_none_or(|author| account.role < Role::OrgAdmin || author == account.id);
    account.organization == Some(provider.organization) && is_within_reach && !account.shared
}

/// Whether the person, or the account, has a link at this provider already.
async fn is_either_linked(
    conn: &mut Conn,
    provider: &Provider,
    person: &Person,
    account: &Account,
) -> Result<bool> {
    if conn.link(provider.id, &person.subject).await?.is_some() {
        return Ok(true);
    }
    let links = conn.links_of(account.id).await?;
    Ok(links.iter().any(|link| link.provider == provider.id))
}
