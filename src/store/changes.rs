//! Follows the change log, which is how other processes' writes reach this one's cache, and prunes old rows.

use std::time::Instant;

use super::sql::values;
use super::{Result, Store, Tx};
use crate::model::{DAY, Timestamp};

/// How many changes are kept, and the most that are applied one by one.
const KEPT: i64 = 1000;

impl Store {
    /// Applies the changes since the last call. The cache is trusted for a second from the start of each call.
    pub async fn follow_changes(&self) -> Result<()> {
        let followed = self.read_changes().await;
        self.is_down
            .store(followed.is_err(), std::sync::atomic::Ordering::Relaxed);
        followed
    }

    async fn read_changes(&self) -> Result<()> {
        let mut followed = self.followed.lock().await;
        let began = Instant::now();
        let mut conn = self.reader().await?;
        let last = conn
            .number("SELECT last AS n FROM change_counter", values![])
            .await?;
        if last != *followed {
            self.check_key(&mut conn)
                .await
                .inspect_err(|_| self.cache.forget(None))?;
            let sql = "SELECT account_id FROM changes WHERE number > $1 AND number <= $2 LIMIT $3";
            let accounts = conn
                .all(sql, values![*followed, last, KEPT], |row| {
                    row.optional("account_id")
                })
                .await?;
            if accounts.len() as i64 == last - *followed {
                accounts
                    .into_iter()
                    .for_each(|account| self.cache.forget(account));
            } else {
                // Rows were pruned before they were read, or the database was replaced.
                self.cache.forget(None);
            }
            *followed = last;
        }
        self.cache.caught_up(began);
        Ok(())
    }
}

impl Tx<'_> {
    /// Removes a batch of rows that can no longer matter. Returns whether there may be more.
    pub async fn prune(&mut self, now: Timestamp, audit_life: std::time::Duration) -> Result<bool> {
        const BATCH: i64 = 5000;
        self.execute(
            "DELETE FROM changes WHERE number <= (SELECT last FROM change_counter) - $1",
            values![KEPT],
        )
        .await?;
        let mut more = false;
        for (table, key, column, before) in [
            ("sessions", "id", "expires_at", now),
            ("tickets", "secret_hash", "expires_at", now),
            ("failures", "subject", "last_at", now - DAY),
            ("audit", "id", "at", now - audit_life),
            // Anyone can cause these, so they must not pile up for a year.
            (
                "audit",
                "id",
                "account_id IS NULL AND action IN ('sign_in_failed', 'registration_repeated') AND at",
                now - DAY * 7,
            ),
        ] {
            let sql = format!(
                "DELETE FROM {table} WHERE {key} IN (SELECT {key} FROM {table} WHERE {column} < $1 LIMIT $2)"
            );
            more |= self
                .execute(sqlx::AssertSqlSafe(sql), values![before, BATCH])
                .await?
                == BATCH as u64;
        }
        Ok(more)
    }
}
