//! Removes old rows, from every table that has such.

use std::time::Duration;

use sqlx::AssertSqlSafe;

use crate::model::{DAY, Timestamp};
use crate::store::sql::values;
use crate::store::{Result, Tx};

/// The most rows of one kind that one transaction prunes.
const PRUNE_BATCH: i64 = 5000;

impl Tx<'_> {
    /// Removes a batch of rows that can no longer matter. Returns whether there may be more.
    pub async fn prune(&mut self, now: Timestamp, audit_life: Duration) -> Result<bool> {
        // Anyone can cause these audit entries, so they must not pile up for a year.
        const ANONYMOUS: &str = "account_id IS NULL \
            AND action IN ('sign_in_failed', 'registration_repeated') AND at < $1";

        self.prune_changes().await?;

        let mut has_more = false;
        for (table, key, condition, before) in [
            ("sessions", "id", "expires_at < $1", now),
            ("tickets", "secret_hash", "expires_at < $1", now),
            ("clients", "id", "expires_at < $1", now),
            ("guest_links", "id", "expires_at < $1", now),
            ("failures", "subject", "last_at < $1", now - DAY),
            ("audit", "id", "at < $1", now - audit_life),
            ("audit", "id", ANONYMOUS, now - DAY * 7),
        ] {
            let batch = format!("SELECT {key} FROM {table} WHERE {condition} LIMIT $2");
            let sql = format!("DELETE FROM {table} WHERE {key} IN ({batch})");
            let values = values![before, PRUNE_BATCH];
            let deleted = self.execute(AssertSqlSafe(sql), values).await?;
            has_more |= deleted == PRUNE_BATCH as u64;
        }
        Ok(has_more)
    }
}
