//! Making groups and choosing their members. A group belongs to one organization.

use std::collections::HashSet;
use std::sync::Arc;

use uuid::Uuid;

use crate::identity::accounts::writer::AccountWriter;
use crate::identity::audit::Audit;
use crate::identity::organizations::require_organization;
use crate::identity::policy::Policy;
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Error, Result, names};
use crate::model::{Account, AuditEntry, Group, Tick, TickSubject};
use crate::store::{Conn, Store, Tx};

pub(crate) struct Member {
    pub account: Account,
    /// Whether a provider replaces the account's groups at each sign-in through it.
    pub from_provider: bool,
}

/// Lists and changes groups for an admin.
pub(crate) struct Groups {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) policy: Arc<Policy>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
}

impl Groups {
    /// In order of name.
    pub async fn list(&self, admin: &Admin, organization: Uuid) -> Result<Vec<Group>> {
        admin.require_reach(Some(organization))?;
        let mut conn = self.store.read().await?;
        Ok(conn.groups(organization).await?)
    }

    /// In order of username.
    pub async fn members(
        &self,
        admin: &Admin,
        organization: Uuid,
        name: &str,
    ) -> Result<Vec<Member>> {
        admin.require_reach(Some(organization))?;
        let mut conn = self.store.read().await?;
        require_group(&mut conn, organization, name).await?;
        let linked = conn.linked_accounts(organization).await?;
        let linked: HashSet<Uuid> = linked.into_iter().collect();
        let accounts = conn.group_members(organization, name).await?;
        let members = accounts.into_iter().map(|account| Member {
            from_provider: linked.contains(&account.id),
            account,
        });
        Ok(members.collect())
    }

    /// In order of app.
    pub async fn ticks(&self, admin: &Admin, organization: Uuid, name: &str) -> Result<Vec<Tick>> {
        admin.require_reach(Some(organization))?;
        let name = checked_name(name)?;
        let mut conn = self.store.read().await?;
        Ok(conn.ticks_of_group(organization, &name).await?)
    }

    pub async fn create(&self, admin: &Admin, organization: Uuid, name: &str) -> Result<()> {
        let name = checked_name(name)?;
        let mut tx = self.begin(admin, organization).await?;
        require_free(&mut tx, organization, &name).await?;
        tx.insert_group(organization, &name).await?;
        self.commit(tx, admin, organization, "group_created", name)
            .await
    }

    /// Its members and ticks follow it.
    pub async fn rename(
        &self,
        admin: &Admin,
        organization: Uuid,
        name: &str,
        new_name: &str,
    ) -> Result<()> {
        let new_name = checked_name(new_name)?;
        let mut tx = self.begin(admin, organization).await?;
        let group = require_group(&mut tx, organization, name).await?;
        if new_name == name {
            return Ok(());
        }
        require_free(&mut tx, organization, &new_name).await?;
        self.require_renamable(&mut tx, &group).await?;
        self.replace(&mut tx, admin, organization, name, Some(&new_name))
            .await?;
        tx.insert_group(organization, &new_name).await?;
        let detail = format!("{name:?} to {new_name:?}");
        self.commit(tx, admin, organization, "group_renamed", detail)
            .await
    }

    /// Its ticks go with it, so that a later group of that name inherits none.
    pub async fn delete(&self, admin: &Admin, organization: Uuid, name: &str) -> Result<()> {
        let mut tx = self.begin(admin, organization).await?;
        require_group(&mut tx, organization, name).await?;
        self.replace(&mut tx, admin, organization, name, None)
            .await?;
        self.commit(tx, admin, organization, "group_deleted", name.into())
            .await
    }

    /// The group is that of the account's organization. It is made if need be.
    pub async fn add_member(&self, admin: &Admin, name: &str, id: Uuid) -> Result<()> {
        let name = checked_name(name)?;
        let (tx, mut account) = self.begin_on_member(admin, id).await?;
        if account.groups.contains(&name) {
            return Ok(());
        }
        account.groups.push(name.clone());
        self.commit_membership(tx, admin, account, "group_member_added", name)
            .await
    }

    pub async fn remove_member(&self, admin: &Admin, name: &str, id: Uuid) -> Result<()> {
        let name = checked_name(name)?;
        let (tx, mut account) = self.begin_on_member(admin, id).await?;
        if !account.groups.contains(&name) {
            return Err(Error::NotFound("member of that group"));
        }
        account.groups.retain(|group| *group != name);
        self.commit_membership(tx, admin, account, "group_member_removed", name)
            .await
    }

    /// Refuses a group whose name is also kept where a renaming cannot follow.
    async fn require_renamable(&self, conn: &mut Conn, group: &Group) -> Result<()> {
        if group.from_provider {
            return Err(Error::Impossible(
                "Some of its members get their groups from a provider, \
                 which would bring the old name back.",
            ));
        }
        let clients = conn.client_conditions().await?;
        let is_in_a_client = clients.iter().any(|it| it.groups.contains(&group.name));
        if is_in_a_client || self.policy.is_group_in_a_rule(&group.name) {
            return Err(Error::Impossible(
                "A rule or a client names this group, and would lose its members. \
                 Change that first.",
            ));
        }
        Ok(())
    }

    /// Removes the group, and passes its members and ticks to `successor` if there is one.
    async fn replace(
        &self,
        tx: &mut Tx<'_>,
        admin: &Admin,
        organization: Uuid,
        name: &str,
        successor: Option<&str>,
    ) -> Result<()> {
        let members = tx.group_members(organization, name).await?;
        for mut account in members {
            admin.require_manages(&account)?;
            account.groups.retain(|group| group != name);
            account.groups.extend(successor.map(str::to_owned));
            account.groups = names::groups(account.groups)?;
            self.account_writer.save(tx, &mut account).await?;
        }
        let ticks = tx.ticks_of_group(organization, name).await?;
        for tick in ticks {
            tx.save_tick(&tick.app, organization, &tick.subject, None)
                .await?;
            if let Some(successor) = successor {
                let subject = TickSubject::Group(successor.into());
                tx.save_tick(&tick.app, organization, &subject, Some(tick.level))
                    .await?;
            }
        }
        Ok(tx.delete_group(organization, name).await?)
    }

    async fn begin(&self, admin: &Admin, organization: Uuid) -> Result<Tx<'_>> {
        admin.require_reach(Some(organization))?;
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        require_organization(&mut tx, organization).await?;
        Ok(tx)
    }

    async fn commit(
        &self,
        mut tx: Tx<'_>,
        admin: &Admin,
        organization: Uuid,
        action: &str,
        detail: String,
    ) -> Result<()> {
        let event = AuditEntry {
            organization: Some(organization),
            ..self.audit.admin_event(admin, action, None)
        };
        tx.audit(event.detail(detail)).await?;
        tx.delete_guest_links_of_unticked().await?;
        Ok(tx.commit().await?)
    }

    async fn begin_on_member(&self, admin: &Admin, id: Uuid) -> Result<(Tx<'_>, Account)> {
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        let account = tx.account(id).await?.ok_or(Error::NotFound("account"))?;
        admin.require_manages(&account)?;
        Ok((tx, account))
    }

    async fn commit_membership(
        &self,
        mut tx: Tx<'_>,
        admin: &Admin,
        mut account: Account,
        action: &str,
        name: String,
    ) -> Result<()> {
        account.groups = names::groups(account.groups)?;
        self.account_writer.save(&mut tx, &mut account).await?;
        // With a row of its own, the group outlasts its last member.
        if let Some(organization) = account.organization {
            tx.insert_group(organization, &name).await?;
        }
        let event = self.audit.admin_event(admin, action, Some(&account));
        tx.audit(event.detail(name)).await?;
        tx.delete_guest_links_of_unticked().await?;
        Ok(tx.commit().await?)
    }
}

fn checked_name(name: &str) -> Result<String> {
    names::required_label("name", name, 255)
}

async fn find_group(conn: &mut Conn, organization: Uuid, name: &str) -> Result<Option<Group>> {
    let groups = conn.groups(organization).await?;
    Ok(groups.into_iter().find(|group| group.name == name))
}

async fn require_group(conn: &mut Conn, organization: Uuid, name: &str) -> Result<Group> {
    let group = find_group(conn, organization, name).await?;
    group.ok_or(Error::NotFound("group"))
}

async fn require_free(conn: &mut Conn, organization: Uuid, name: &str) -> Result<()> {
    match find_group(conn, organization, name).await? {
        Some(_) => Err(Error::Taken("name")),
        None => Ok(()),
    }
}
