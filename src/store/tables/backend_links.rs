//! Which row of a backend's store belongs to which account.

use uuid::Uuid;

use crate::model::{BackendLink, Timestamp};
use crate::store::sql::{Row, Value, json, values};
use crate::store::{Conn, Result, Tx};

/// Stands in `account_version` once the account's deletion has been written to the row.
const DELETED: i64 = -1;

/// In the order of [`columns`].
pub(super) const COLUMNS: &str =
    "store, account_id, row_id, row_name, written, account_version, account_updated_at";
/// Replaces a link that has outlived an account of the same id.
pub(super) const REPLACE: &str = "ON CONFLICT (store, account_id) DO UPDATE SET
    row_id = excluded.row_id, row_name = excluded.row_name, written = excluded.written,
    account_version = excluded.account_version, account_updated_at = excluded.account_updated_at";

impl Conn {
    pub async fn backend_link(
        &mut self,
        store: &str,
        account: Uuid,
    ) -> Result<Option<BackendLink>> {
        let sql = "SELECT * FROM backend_links WHERE store = $1 AND account_id = $2";
        self.first(sql, values![store, account], link).await
    }

    pub async fn backend_link_of_row(
        &mut self,
        store: &str,
        row_id: &str,
    ) -> Result<Option<BackendLink>> {
        let sql = "SELECT * FROM backend_links WHERE store = $1 AND row_id = $2";
        self.first(sql, values![store, row_id], link).await
    }

    pub async fn linked_rows_among(
        &mut self,
        store: &str,
        rows: &[&String],
    ) -> Result<Vec<String>> {
        let sql = "SELECT row_id FROM backend_links WHERE store = ? AND row_id";
        self.all_among(sql, values![store], rows, |row| row.get("row_id"))
            .await
    }

    pub async fn has_backend_links(&mut self, store: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM backend_links WHERE store = $1 LIMIT 1";
        self.exists(sql, values![store]).await
    }

    /// The accounts that were changed or deleted since their row was last written.
    pub async fn outdated_backend_links(&mut self, store: &str) -> Result<Vec<Uuid>> {
        let sql = "SELECT link.account_id
                   FROM backend_links link
                   LEFT JOIN accounts ON accounts.id = link.account_id
                   WHERE link.store = $1 AND (COALESCE(accounts.token_version,
                       $2) <> link.account_version OR
                       accounts.updated_at <> link.account_updated_at)";
        self.all(sql, values![store, DELETED], |row| row.get("account_id"))
            .await
    }
}

impl Tx<'_> {
    /// Replaces whatever link the account or the row had.
    pub async fn save_backend_link(&mut self, store: &str, link: &BackendLink) -> Result<()> {
        let account = link.written.account;
        // Wakes every node, in case this one has written a state that another had overtaken.
        self.changed(Some(account));
        let sql = "DELETE FROM backend_links WHERE store = $1 AND account_id = $2";
        self.execute(sql, values![store, account]).await?;
        let sql = "DELETE FROM backend_links WHERE store = $1 AND row_id = $2";
        self.execute(sql, values![store, link.row_id]).await?;
        let table = format!("backend_links ({COLUMNS})");
        self.insert_all(&table, vec![columns(store, link)]).await
    }

    pub async fn delete_backend_link(&mut self, store: &str, account: Uuid) -> Result<()> {
        let sql = "DELETE FROM backend_links WHERE store = $1 AND account_id = $2";
        self.execute(sql, values![store, account]).await?;
        Ok(())
    }

    /// After a restore, each row is compared with its account once.
    pub(in crate::store) async fn mark_backend_links_restored(&mut self) -> Result<()> {
        let sql = "UPDATE backend_links SET account_version = $1";
        self.execute(sql, values![BackendLink::RESTORED]).await?;
        Ok(())
    }

    /// For a store that is found at another address now.
    pub async fn move_backend_links(&mut self, from: &str, to: &str) -> Result<()> {
        let sql = "UPDATE backend_links SET store = $2 WHERE store = $1";
        self.execute(sql, values![from, to]).await?;
        Ok(())
    }
}

pub(super) fn columns(store: &str, link: &BackendLink) -> Vec<Value> {
    let (version, updated_at) = link.revision.unwrap_or((DELETED, Timestamp::default()));
    values![
        store,
        link.written.account,
        link.row_id,
        link.row_name,
        json(&link.written),
        version,
        updated_at
    ]
}

fn link(row: &Row) -> Result<BackendLink> {
    let version: i64 = row.get("account_version")?;
    let updated_at = row.get("account_updated_at")?;
    Ok(BackendLink {
        row_id: row.get("row_id")?,
        row_name: row.get("row_name")?,
        written: row.json("written")?,
        revision: (version != DELETED).then_some((version, updated_at)),
    })
}
