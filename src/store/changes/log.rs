//! Appends to the change log, and applies it to the cache.

use uuid::Uuid;

use super::notices::CHANNEL;
use crate::store::sql::{json, values};
use crate::store::{Conn, Result, Store, Tx};

/// How many changes are kept, and the most that are applied one by one.
const KEPT: i64 = 1000;

const SQLITE_COUNT: &str = "UPDATE change_counter SET last = last + $1 RETURNING last AS n";
const SQLITE_APPEND: &str = "INSERT INTO changes (number, account_id)
    SELECT $1 + list.key + 1, list.value FROM json_each($2) AS list";

/// One statement, since the counter's row stays locked from here to the commit. That lock gives the
/// log its order.
const POSTGRES_APPEND: &str = "
    WITH counter AS (UPDATE change_counter SET last = last + $1 RETURNING last),
    appended AS (
        INSERT INTO changes (number, account_id)
        SELECT last - $1 + place, account
        FROM counter, json_array_elements_text($2::json) WITH ORDINALITY AS list (account, place)
    )
    SELECT last AS n, (SELECT COUNT(*) FROM pg_notify(CHANNEL, '') WHERE $3) AS notices
    FROM counter";

/// How soon the other nodes must learn of a change.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) enum Urgency {
    /// They get a notice, and the writer waits for them.
    Awaited,
    /// They get a notice.
    Announced,
    /// They find it at their next read.
    Quiet,
}

impl Conn {
    /// Returns the number of the last row that it appended.
    pub(in crate::store) async fn log_changes(
        &mut self,
        accounts: &[Option<Uuid>],
        urgency: Urgency,
    ) -> Result<i64> {
        let count = accounts.len() as i64;
        let list = json(&accounts);
        match self {
            Self::Sqlite(_) => {
                let last = self.number(SQLITE_COUNT, values![count]).await?;
                self.execute(SQLITE_APPEND, values![last - count, list])
                    .await?;
                Ok(last)
            }
            Self::Postgres(_) => {
                let sql = sqlx::AssertSqlSafe(POSTGRES_APPEND.replace("CHANNEL", CHANNEL));
                let sends_notice = urgency != Urgency::Quiet;
                self.number(sql, values![count, list, sends_notice]).await
            }
        }
    }
}

impl Store {
    pub(super) async fn apply_changes(&self, conn: &mut Conn, after: i64, last: i64) -> Result<()> {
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
    pub(in crate::store) async fn prune_changes(&mut self) -> Result<()> {
        let sql = "DELETE FROM changes WHERE number <= (SELECT last FROM change_counter) - $1";
        self.execute(sql, values![KEPT]).await?;
        Ok(())
    }
}
