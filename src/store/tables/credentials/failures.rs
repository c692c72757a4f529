//! Counts of failed sign-ins. They are rows, so every node shares them and no flood can push one
//! out.

use uuid::Uuid;

use crate::model::Timestamp;
use crate::store::sql::{Row, json, values};
use crate::store::{Conn, Result, Tx};

#[derive(Default)]
pub(crate) struct Failures {
    pub in_a_row: i64,
    /// The times of the latest failures, oldest first.
    pub recent: Vec<Timestamp>,
}

impl Conn {
    /// The accounts whose own count has reached `least`, and was last raised after `since`.
    pub async fn accounts_failing(&mut self, least: i64, since: Timestamp) -> Result<Vec<Uuid>> {
        let sql = "SELECT account_id
                   FROM failures
                   WHERE in_a_row >= $1 AND last_at > $2 AND subject LIKE 'account:%'";
        self.all(sql, values![least, since], |row| row.get("account_id"))
            .await
    }

    pub async fn failures(&mut self, subject: &str) -> Result<Failures> {
        let sql = "SELECT * FROM failures WHERE subject = $1";
        let found = self.first(sql, values![subject], failures).await?;
        Ok(found.unwrap_or_default())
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
        let sql = "INSERT INTO failures (subject, account_id, in_a_row, recent, last_at)
                   VALUES ($1, $2, $3, $4, $5)
                   ON CONFLICT (subject) DO UPDATE SET in_a_row = $3, recent = $4, last_at = $5";
        let values = values![
            subject,
            account,
            failures.in_a_row,
            json(&recent),
            recent.last()
        ];
        self.execute(sql, values).await?;
        Ok(())
    }

    pub async fn clear_failures(&mut self, subject: &str) -> Result<()> {
        let sql = "DELETE FROM failures WHERE subject = $1";
        self.execute(sql, values![subject]).await?;
        Ok(())
    }

    /// The account's own counts and those of its known browsers. The count of its mails is no
    /// failure, and stays.
    pub async fn clear_account_failures(&mut self, account: Uuid) -> Result<()> {
        let sql = "DELETE FROM failures WHERE account_id = $1 AND subject NOT LIKE 'mail:%'";
        self.execute(sql, values![account]).await?;
        Ok(())
    }
}

fn failures(row: &Row) -> Result<Failures> {
    let recent: Vec<i64> = row.json("recent")?;
    Ok(Failures {
        in_a_row: row.get("in_a_row")?,
        recent: recent.into_iter().map(Timestamp).collect(),
    })
}
