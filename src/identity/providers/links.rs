//! From a person whom a provider vouches for to an account. Identity is the pair of provider and subject.

use uuid::Uuid;

use crate::identity::accounts::writer::Ends;
use crate::identity::sign_in::lockout::{Target, Tested};
use crate::identity::{Attempt, Error, Identity, Me, Result, Step, names};
use crate::model::{Account, Link, Person, Protocol, Provider, Role, Source};
use crate::store::{Conn, Tx};

const ADDRESS_TAKEN: Error = Error::NotAdmitted(
    "An account has your email address already. Sign in to it, and link this provider on the account page.",
);

impl Identity {
    /// The caller's identities, each with its provider.
    pub async fn links(&self, me: &Me) -> Result<Vec<(Link, Provider)>> {
        let (mut conn, mut found) = (self.store.read().await?, Vec::new());
        for link in conn.links_of(me.account().id).await? {
            found.extend(conn.provider(link.provider).await?.map(|provider| (link, provider)));
        }
        Ok(found)
    }

    pub async fn unlink(&self, me: &Me, provider: Uuid) -> Result<()> {
        let (mut tx, account) = self.begin_as(me).await?;
        if !tx.delete_link(account.id, provider).await? {
            return Err(Error::NotFound("linked identity"));
        }
        if account.password_hash.is_none() && tx.links_of(account.id).await?.is_empty() {
            return Err(Error::Impossible("That is your only way to sign in."));
        }
        self.commit_as(tx, me, "identity_unlinked", &account).await
    }

    /// The provider's word stands in for the password. All that follows a password follows it too.
    pub(in crate::identity) async fn sign_in_vouched(
        &self,
        attempt: &Attempt,
        provider: &Provider,
        person: Person,
    ) -> Result<Step> {
        // Slow for a long list, so it is done before the write lock is taken.
        let groups = fitting(&person.groups);
        let is_new = linked(&mut self.store.read().await?, provider, &person).await?.is_none();
        let wish = if is_new {
            self.name_no_backend_has(wished_name(&person)).await?
        } else {
            wished_name(&person).to_owned()
        };
        let mut tx = self.store.write().await?;
        let current = tx.provider(provider.id).await?.filter(|current| current.updated_at == provider.updated_at);
        let provider = &self.usable(&mut tx, current, provider.protocol).await?;
        let mut account = match linked(&mut tx, provider, &person).await? {
            Some(account) => account,
            None => self.meet(&mut tx, provider, &person, &wish, &attempt.source).await?,
        };
        if !speaks_for(provider, &account) || !attempt.admits(&account) {
            return Err(Error::NotAdmitted("That account cannot sign in here through this provider."));
        }
        let tested = if provider.protocol == Protocol::Ldap { Tested::Password } else { Tested::Neither };
        let (mut tx, tally) = self.judge(tx, attempt.guess(Target::Account(&account), tested, None)).await?;
        let role = mapped_role(provider, &person).filter(|_| {
            account.role < if provider.limited_author.is_some() { Role::OrgAdmin } else { Role::SuperAdmin }
        });
        let role = role.map(|role| if account.confined_to.is_some() { role.min(Role::SiteAdmin) } else { role });
        account.groups = groups;
        account.full_name =
            names::label("name", &person.full_name.unwrap_or_default(), 255).ok().flatten().or(account.full_name);
        if let Some(role) = role.filter(|role| *role != account.role) {
            let change =
                format!("role: {} to {role}, by {}", std::mem::replace(&mut account.role, role), provider.slug);
            tx.audit(self.event("account_changed", Some(&account), &attempt.source).detail(change)).await?;
            self.end_sessions(&mut tx, &mut account, Ends::Sessions, None).await?;
        }
        self.save(&mut tx, &mut account).await?;
        self.after_first_factor(tx, Some(tally), account, attempt).await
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
            return Err(Error::NotAdmitted("That account cannot be linked to this provider."));
        }
        if tx.link(provider.id, &person.subject).await?.is_some()
            || tx.links_of(account.id).await?.iter().any(|link| link.provider == provider.id)
        {
            return Err(Error::NotAdmitted("That identity, or this account, is linked at this provider already."));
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
            created_at: self.now(),
        };
        tx.insert_link(&link).await?;
        Ok(tx.audit(self.event("identity_linked", Some(account), source).detail(&provider.slug)).await?)
    }

    /// Someone who has not come through this provider before.
    async fn meet(
        &self,
        tx: &mut Tx<'_>,
        provider: &Provider,
        person: &Person,
        wish: &str,
        source: &Source,
    ) -> Result<Account> {
        let extra = self.provider_secrets(provider)?.extra_settings;
        let email = person.email.as_deref().and_then(|email| names::email(email).ok());
        let holder = match &email {
            Some(email) => tx.account_named(email).await?,
            None if extra.email_optional => None,
            None => return Err(Error::NotAdmitted("The provider gave no email address for you.")),
        };
        let account = match holder {
            // Or a stolen key of the author's could make a provider, and become a session. They link it by hand.
            Some(holder) if provider.limited_author == Some(holder.id) => return Err(ADDRESS_TAKEN),
            // Both sides must have proved the address, or whoever claimed it first would share the account.
            Some(holder)
                if extra.link_by_email && person.email_verified && holder.email_verified && holder.email == email =>
            {
                holder
            }
            Some(_) => return Err(ADDRESS_TAKEN),
            None if !provider.settings.jit_provisioning => {
                return Err(Error::NotAdmitted("You have no account here. Ask an administrator for one."));
            }
            None => {
                let mut account = Account::new(&self.free_name(tx, wish).await?, self.now());
                (account.email_verified, account.email) = (person.email_verified && email.is_some(), email);
                (account.organization, account.role) = (
                    Some(provider.organization),
                    mapped_role(provider, person).unwrap_or(provider.settings.default_role),
                );
                self.save(tx, &mut account).await?;
                tx.audit(self.event("account_created", Some(&account), source).detail(&provider.slug)).await?;
                account
            }
        };
        self.link(tx, &account, provider, person, source).await.map(|()| account)
    }
}

pub(in crate::identity) async fn linked(
    conn: &mut Conn,
    provider: &Provider,
    person: &Person,
) -> Result<Option<Account>> {
    let Some(link) = conn.link(provider.id, &person.subject).await? else { return Ok(None) };
    Ok(conn.account(link.account).await?)
}

fn wished_name(person: &Person) -> &str {
    let wish = person.username.as_deref().or(person.email.as_deref()).unwrap_or_default();
    // A username in the form of someone else's address would take that address from them.
    wish.split('@').next().unwrap_or_default()
}

/// Whoever controls a provider can be anyone in it, so an `org_admin`'s must not speak for their peers or betters.
fn speaks_for(provider: &Provider, account: &Account) -> bool {
    let is_within_reach =
        provider.limited_author.is_none_or(|author| account.role < Role::OrgAdmin || author == account.id);
    account.organization == Some(provider.organization) && is_within_reach && !account.shared
}

/// `None` if the provider maps no roles, which leaves them to admins.
fn mapped_role(provider: &Provider, person: &Person) -> Option<Role> {
    let mapping = &provider.settings.role_mapping;
    let is_member = |group: &String| {
        person.groups.contains(group) || person.group_dns.iter().any(|dn| dn.eq_ignore_ascii_case(group))
    };
    let granted = mapping.iter().filter(|(_, group)| is_member(group)).filter_map(|(role, _)| role.parse().ok()).max();
    granted.or((!mapping.is_empty()).then_some(provider.settings.default_role))
}

/// As many of the groups as can be kept. One that cannot is left out, and never altered into another.
fn fitting(groups: &[String]) -> Vec<String> {
    groups.iter().filter(|group| group.trim() == *group).take(1000).cloned().fold(Vec::new(), |kept, group| {
        names::groups([&kept[..], &[group]].concat()).unwrap_or_else(|error| {
            tracing::warn!("a group from a provider was left out: {error}");
            kept
        })
    })
}
