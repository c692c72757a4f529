//! How long the clients that registered themselves are kept. Only their rows have an expiry.

use std::time::Duration;

use crate::model::{DAY, Timestamp};
use crate::store::sql::values;
use crate::store::{Conn, Result, Tx};

/// Time for a client whose last grant has ended to ask for another under the same id.
const KEPT_AFTER_USE: Duration = DAY.saturating_mul(30);

impl Conn {
    pub async fn count_self_registered(&mut self, now: Timestamp) -> Result<i64> {
        let sql = "SELECT COUNT(*) AS n FROM clients WHERE expires_at > $1";
        self.number(sql, values![now]).await
    }

    /// The ids of the clients that expire by then, except for the `kept` that expire last.
    pub async fn surplus_clients(&mut self, by: Timestamp, kept: i64) -> Result<Vec<String>> {
        let sql = "SELECT id FROM clients WHERE expires_at <= $1
            ORDER BY expires_at DESC LIMIT 100 OFFSET $2";
        self.all(sql, values![by, kept], |row| row.get("id")).await
    }
}

impl Tx<'_> {
    /// Keeps a client that has an expiry until well after the end of a grant.
    pub async fn keep_client(&mut self, id: &str, grant_ends_at: Timestamp) -> Result<()> {
        // In whole days, so that few refreshes change the row.
        let day = DAY.as_millis() as i64;
        let until = Timestamp(grant_ends_at.0 / day * day) + KEPT_AFTER_USE;
        self.extend_client(id, until).await
    }
}
