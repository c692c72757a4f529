//! Ends every credential of every account at once, in a store that was just restored.

use sqlx::AssertSqlSafe;

use super::tickets::Purpose;
use crate::store::backup::tables;
use crate::store::{Result, Tx};

/// These open nothing. They record a fact, or keep something from being used twice.
const KEPT_TICKETS: [Purpose; 4] = [
    Purpose::Answered,
    Purpose::Suspension,
    Purpose::DirectoryCheck,
    Purpose::TrustedAddress,
];

impl Tx<'_> {
    /// Ends sessions, grants, keys, guest links and tickets. The tables may be of an older format.
    pub async fn revoke_all_credentials(&mut self) -> Result<()> {
        self.changed(None);
        let format = self.format().await?;
        let has_table = |wanted: &str| tables(format).any(|table| table == wanted);
        if has_table("logout_notices") {
            self.queue_all_logouts().await?;
        }

        let kept = KEPT_TICKETS.map(Purpose::as_str).join("', '");
        let mut statements = vec![
            "UPDATE sessions SET revoked = TRUE WHERE NOT revoked".to_owned(),
            "UPDATE api_keys SET revoked = TRUE WHERE NOT revoked".to_owned(),
            format!("DELETE FROM tickets WHERE purpose NOT IN ('{kept}')"),
        ];
        if has_table("guest_links") {
            statements.push("DELETE FROM guest_links".to_owned());
        }
        for sql in statements {
            self.execute_without_time_limit(AssertSqlSafe(sql)).await?;
        }
        Ok(())
    }

    async fn execute_without_time_limit(&mut self, sql: AssertSqlSafe<String>) -> Result<()> {
        self.each(sql, |_| Ok(())).await
    }
}
