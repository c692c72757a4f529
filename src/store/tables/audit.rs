//! The audit trail. An entry is written in the transaction of the change that it records.

use sqlx::AssertSqlSafe;

use crate::model::{AuditEntry, AuditFilter, Paged, Paging};
use crate::store::sql::{Filter, Row, Value, values};
use crate::store::{Conn, Result, Tx};

/// In the order of [`columns`].
pub(super) const COLUMNS: &str =
    "at, action, actor, account_id, username, organization_id, app, address, detail";

impl Conn {
    /// How often each action happened on each day, counted in UTC days since the epoch.
    pub async fn audit_by_day(&mut self, filter: AuditFilter) -> Result<Vec<(i64, String, i64)>> {
        let Filter { sql, values } = matching(filter);
        let sql =
            format!("SELECT at / 86400000 AS day, action, COUNT(*) AS n FROM {sql} GROUP BY 1, 2");
        self.all(AssertSqlSafe(sql), values, |row| {
            Ok((row.get("day")?, row.get("action")?, row.get("n")?))
        })
        .await
    }

    /// Newest first.
    pub async fn audit_trail(
        &mut self,
        filter: AuditFilter,
        paging: Paging,
    ) -> Result<Paged<AuditEntry>> {
        self.paged(matching(filter), "id DESC", paging, entry).await
    }
}

impl Tx<'_> {
    pub async fn audit(&mut self, entry: AuditEntry) -> Result<()> {
        let row = columns(&entry);
        self.events.push(entry);
        self.insert_all(&format!("audit ({COLUMNS})"), vec![row])
            .await
    }
}

pub(super) fn columns(entry: &AuditEntry) -> Vec<Value> {
    values![
        entry.at,
        entry.action,
        entry.actor,
        entry.account,
        entry.username,
        entry.organization,
        entry.app,
        entry.address,
        entry.detail
    ]
}

fn matching(filter: AuditFilter) -> Filter {
    // No stored text holds a line break, and PostgreSQL cannot compare with a NUL.
    let comparable = |text: Option<String>| text.map(|text| text.replace('\0', "\n"));
    Filter::on("audit")
        .and("action = ?", comparable(filter.action))
        .and("account_id = ?", filter.account)
        .and("LOWER(username) = LOWER(?)", comparable(filter.username))
        .and("organization_id = ?", filter.organization)
        .and("app = ?", comparable(filter.app))
        .and("at >= ?", filter.since)
        .and("at < ?", filter.until)
}

fn entry(row: &Row) -> Result<AuditEntry> {
    Ok(AuditEntry {
        id: row.get("id")?,
        at: row.get("at")?,
        action: row.get("action")?,
        actor: row.optional("actor")?,
        account: row.optional("account_id")?,
        username: row.optional("username")?,
        organization: row.optional("organization_id")?,
        app: row.optional("app")?,
        address: row.optional("address")?,
        detail: row.optional("detail")?,
    })
}
