//! Counts of failed sign-ins. They are rows, so every node shares them and no flood can push one out.

use uuid::Uuid;

use crate::model::Timestamp;
use crate::store::sql::{json, values};
use crate::store::{Conn, Result, Tx};

#[derive(Default)]
pub(crate) struct Failures {
    pub in_a_row: i64,
    /// The times of the latest ones, oldest first.
    pub recent: Vec<Timestamp>,
}

impl Conn {
    /// Those whose own count has reached `least`, and was last raised after `since`.
    pub async fn accounts_failing(&mut self, least: i64, since: Timestamp) -> Result<Vec<Uuid>> {
        let sql = "SELECT account_id FROM failures WHERE in_a_row >= $1 AND last_at > $2 AND subject LIKE 'account:%'";
        self.all(sql, values![least, since], |row| row.get("account_id"))
            .await
    }

    pub async fn failures(&mut self, subject: &str) -> Result<Failures> {
        let found = self.first(
            "SELECT * FROM failures WHERE subject = $1",
            values![subject],
            |row| {
                let recent = row
                    .json::<Vec<i64>>("recent")?
                    .into_iter()
                    .map(Timestamp)
                    .collect();
                Ok(Failures {
                    in_a_row: row.get("in_a_row")?,
                    recent,
                })
            },
        );
        Ok(found.await?.unwrap_or_default())
    }
}

impl Tx<'_> {
    pub async fn save_failures(
        &mut self,
        subject: &str,
        account: Option<Uuid>,
        failures: &Failures,
    ) -> Result<()> {
        let recent: Vec<i64> = failures.recent.iter().map(|time| time.0).collect();
        let sql = "INSERT INTO failures (subject, account_id, in_a_row, recent, last_at) VALUES ($1, $2, $3, $4, $5)
                   ON CONFLICT (subject) DO UPDATE SET in_a_row = $3, recent = $4, last_at = $5";
        self.execute(
            sql,
            values![
                subject,
                account,
                failures.in_a_row,
                json(&recent),
                recent.last()
            ],
        )
        .await
        .map(drop)
    }

    pub async fn clear_failures(&mut self, subject: &str) -> Result<()> {
        self.execute("DELETE FROM failures WHERE subject = $1", values![subject])
            .await
            .map(drop)
    }

    /// The account's own counts and those of its known browsers. The count of its mails is no failure, and stays.
    pub async fn clear_account_failures(&mut self, account: Uuid) -> Result<()> {
        self.execute(
            "DELETE FROM failures WHERE account_id = $1 AND subject NOT LIKE 'mail:%'",
            values![account],
        )
        .await
        .map(drop)
    }
}
