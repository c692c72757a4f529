//! The audit trail. An entry is written in the transaction of the thing that it tells of.

use super::sql::values;
use super::{Result, Tx};
use crate::model::AuditEntry;

impl Tx<'_> {
    pub async fn audit(&mut self, entry: AuditEntry) -> Result<()> {
        let AuditEntry { at, action, actor, account, username, organization, app, address, detail } = entry;
        tracing::info!(user = username, actor, app, address, detail, "{action}");
        let sql = "INSERT INTO audit (at, action, actor, account_id, username, organization_id, app, address, detail)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)";
        let values = values![at, action, actor, account, username, organization, app, address, detail];
        self.execute(sql, values).await.map(drop)
    }
}
