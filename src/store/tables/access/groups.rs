//! Groups. Membership is a list of names on each account. The table holds the groups that admins
//! made, so that a group can exist without members.

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::model::{Account, Group};
use crate::store::sql::{Row, json, values};
use crate::store::tables::accounts::account;
use crate::store::{Conn, Result, Tx};

/// The accounts that have one and the same list of groups.
struct Membership {
    names: Vec<String>,
    accounts: i64,
    linked_accounts: i64,
}

impl Conn {
    /// Each group that was made, has a tick or has a member, in order of name.
    pub async fn groups(&mut self, organization: Uuid) -> Result<Vec<Group>> {
        let sql = "SELECT name FROM account_groups WHERE organization_id = $1";
        let mut names: Vec<String> = self
            .all(sql, values![organization], |row| row.get("name"))
            .await?;
        names.extend(self.ticked_groups(organization).await?);
        let mut groups = BTreeMap::new();
        for name in names {
            groups.insert(name.clone(), Group::empty(name));
        }

        let sql = "SELECT group_names, COUNT(*) AS accounts, COUNT(linked.account_id) AS linked
                   FROM accounts LEFT JOIN (SELECT DISTINCT account_id FROM links) AS linked
                     ON linked.account_id = accounts.id
                   WHERE organization_id = $1 AND group_names <> '[]' GROUP BY group_names";
        let memberships = self.all(sql, values![organization], membership).await?;
        for membership in memberships {
            for name in membership.names {
                let group = groups.entry(name.clone()).or_insert(Group::empty(name));
                group.members += membership.accounts;
                group.from_provider |= membership.linked_accounts > 0;
            }
        }
        Ok(groups.into_values().collect())
    }

    /// In order of username.
    pub async fn group_members(&mut self, organization: Uuid, name: &str) -> Result<Vec<Account>> {
        // Both engines have `REPLACE`, and it heeds case. It may find too many, never too few.
        let sql = "SELECT * FROM accounts
                   WHERE organization_id = $1 AND REPLACE(group_names, $2, '') <> group_names
                   ORDER BY username_key";
        let mut found = self
            .all(sql, values![organization, json(&name)], account)
            .await?;
        found.retain(|account| account.groups.iter().any(|group| group == name));
        Ok(found)
    }

    /// The organization's accounts that are linked to a provider.
    pub async fn linked_accounts(&mut self, organization: Uuid) -> Result<Vec<Uuid>> {
        let sql = "SELECT id FROM accounts
                   WHERE organization_id = $1 AND id IN (SELECT account_id FROM links)";
        self.all(sql, values![organization], |row| row.get("id"))
            .await
    }
}

impl Tx<'_> {
    /// Does nothing if the row exists.
    pub async fn insert_group(&mut self, organization: Uuid, name: &str) -> Result<()> {
        let sql = "INSERT INTO account_groups (organization_id, name) VALUES ($1, $2)
                   ON CONFLICT DO NOTHING";
        self.execute(sql, values![organization, name]).await?;
        Ok(())
    }

    /// Leaves its members and ticks to the caller.
    pub async fn delete_group(&mut self, organization: Uuid, name: &str) -> Result<()> {
        let sql = "DELETE FROM account_groups WHERE organization_id = $1 AND name = $2";
        self.execute(sql, values![organization, name]).await?;
        Ok(())
    }
}

fn membership(row: &Row) -> Result<Membership> {
    Ok(Membership {
        names: row.json("group_names")?,
        accounts: row.get("accounts")?,
        linked_accounts: row.get("linked")?,
    })
}
