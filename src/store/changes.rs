//! Follows the change log, which is how other processes' writes reach this one's cache, and prunes
//! old rows.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use sqlx::AssertSqlSafe;

use super::sql::values;
use super::{Conn, Result, Store, Tx};
use crate::model::{DAY, Timestamp};

/// How many changes are kept, and the most that are applied one by one.
const KEPT: i64 = 1000;

/// The most rows of one kind that one transaction prunes.
const PRUNE_BATCH: i64 = 5000;

impl Store {
    /// Applies the changes since the last call. The cache is trusted for a second from the start of
    /// each call.
    pub async fn follow_changes(&self) -> Result<()> {
        let followed = self.read_changes().await;
        self.is_down.store(followed.is_err(), Relaxed);
        followed
    }

    async fn read_changes(&self) -> Result<()> {
        let mut followed = self.followed.lock().await;
        let began = Instant::now();
        let mut conn = self.reader().await?;
        let sql = "SELECT last AS n FROM change_counter";
        let last = conn.number(sql, values![]).await?;
        if last != *followed {
            self.apply_changes(&mut conn, *followed, last).await?;
            *followed = last;
        }
        self.cache.caught_up(began);
        Ok(())
    }

    async fn apply_changes(&self, conn: &mut Conn, after: i64, last: i64) -> Result<()> {
        if let Err(error) = self.check_key(conn).await {
            self.cache.forget(None);
            return Err(error);
        }
        let sql = "SELECT account_id FROM changes WHERE number > $1 AND number <= $2 LIMIT $3";
        let values = values![after, last, KEPT];
        let accounts = conn
            .all(sql, values, |row| row.optional("account_id"))
            .await?;
        if accounts.len() as i64 == last - after {
            for account in accounts {
                self.cache.forget(account);
            }
        } else {
            // Rows were pruned before they were read, or the database was replaced.
            self.cache.forget(None);
        }
        Ok(())
    }
}

impl Tx<'_> {
    /// Removes a batch of rows that can no longer matter. Returns whether there may be more.
    pub async fn prune(&mut self, now: Timestamp, audit_life: Duration) -> Result<bool> {
        // Anyone can cause these audit entries, so they must not pile up for a year.
        const ANONYMOUS: &str = "account_id IS NULL \
            AND action IN ('sign_in_failed', 'registration_repeated') AND at < $1";

        let sql = "DELETE FROM changes WHERE number <= (SELECT last FROM change_counter) - $1";
        self.execute(sql, values![KEPT]).await?;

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
