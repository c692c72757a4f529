//! What clients are still to be told: that a sign-in has ended. A notice is queued in the
//! transaction that ends it, whichever process does that, and outlives the session and the account.

use std::collections::{BTreeSet, HashSet};

use uuid::Uuid;

use crate::model::{Session, Timestamp};
use crate::store::cache::LOGOUTS_QUEUED;
use crate::store::sql::{Row, values};
use crate::store::tables::credentials::sessions::session;
use crate::store::{Conn, Result, Tx};

pub(crate) struct LogoutNotice {
    pub client: String,
    pub sid: Uuid,
    pub account: Uuid,
    /// How often sending it has begun.
    pub attempts: i64,
}

impl Conn {
    /// `None` if no notice is waiting.
    pub async fn next_logout_due(&mut self) -> Result<Option<Timestamp>> {
        let sql = "SELECT due_at FROM logout_notices ORDER BY due_at LIMIT 1";
        self.first(sql, values![], |row| row.get("due_at")).await
    }

    /// Those that have waited longest come first.
    pub async fn due_logouts(&mut self, now: Timestamp, most: i64) -> Result<Vec<LogoutNotice>> {
        let sql = "SELECT * FROM logout_notices WHERE due_at <= $1 ORDER BY due_at LIMIT $2";
        self.all(sql, values![now, most], notice).await
    }

    async fn unrevoked_grants(&mut self, account: Uuid) -> Result<Vec<Session>> {
        let sql = "SELECT * FROM sessions
                   WHERE account_id = $1 AND client_id IS NOT NULL AND NOT revoked";
        self.all(sql, values![account], session).await
    }
}

impl Tx<'_> {
    pub async fn postpone_logout(&mut self, notice: &LogoutNotice, until: Timestamp) -> Result<()> {
        let sql = "UPDATE logout_notices SET due_at = $3, attempts = $4
                   WHERE client_id = $1 AND sid = $2";
        let values = values![notice.client, notice.sid, until, notice.attempts];
        self.execute(sql, values).await?;
        Ok(())
    }

    pub async fn delete_logout(&mut self, notice: &LogoutNotice) -> Result<()> {
        let sql = "DELETE FROM logout_notices WHERE client_id = $1 AND sid = $2";
        self.execute(sql, values![notice.client, notice.sid])
            .await?;
        Ok(())
    }

    /// Before all of an account's sessions end. The clients of a disabled account were told when
    /// it was disabled.
    pub(in crate::store::tables) async fn queue_logouts_of_account(
        &mut self,
        account: Uuid,
    ) -> Result<()> {
        let grants = self.unrevoked_grants(account).await?;
        if grants.is_empty() {
            return Ok(());
        }
        let sql = "SELECT 1 FROM accounts WHERE id = $1 AND disabled";
        if self.exists(sql, values![account]).await? {
            return Ok(());
        }
        self.queue_logouts(&grants).await
    }

    /// Before a sign-in ends. The client of an `offline_access` grant is told too: it keeps its
    /// refresh token, but ends the session that it began for this browser.
    pub(in crate::store::tables) async fn queue_logouts_of_family(
        &mut self,
        account: Uuid,
        root: Uuid,
    ) -> Result<()> {
        let mut grants = self.unrevoked_grants(account).await?;
        if grants.is_empty() {
            return Ok(());
        }
        let sql = "SELECT id FROM sessions WHERE account_id = $1 AND (id = $2 OR parent_id = $2)";
        let values = values![account, root];
        let family: Vec<Uuid> = self.all(sql, values, |row| row.get("id")).await?;
        let family: HashSet<Uuid> = family.into_iter().collect();
        grants.retain(|grant| {
            let began_in_family = addressee(grant).is_some_and(|(_, sid)| family.contains(&sid));
            began_in_family || family.contains(&grant.id)
        });
        self.queue_logouts(&grants).await
    }

    /// Before one grant ends. While the client holds another from the same sign-in, it is not
    /// told: it would end the session that rests on that one.
    pub(in crate::store::tables) async fn queue_logout_of_grant(
        &mut self,
        ending: &Session,
    ) -> Result<()> {
        let mut grants = self.unrevoked_grants(ending.account).await?;
        grants.retain(|grant| addressee(grant) == addressee(ending));
        if grants.iter().any(|grant| grant.id != ending.id) {
            return Ok(());
        }
        self.queue_logouts(&grants).await
    }

    /// Before the sessions at an app end, and with them the grants that rest on those. The session
    /// `except` and its parent stay.
    pub(in crate::store::tables) async fn queue_logouts_at(
        &mut self,
        app: &str,
        except: Uuid,
    ) -> Result<()> {
        let sql = "SELECT * FROM sessions WHERE client_id IS NOT NULL AND NOT revoked
                   AND (app = $1
                       OR parent_id IN (SELECT id FROM sessions
                           WHERE app = $1 AND NOT revoked AND id <> $2 AND id NOT IN
                               (SELECT parent_id FROM sessions
                                WHERE id = $2 AND parent_id IS NOT NULL)))";
        let grants = self.all(sql, values![app, except], session).await?;
        self.queue_logouts(&grants).await
    }

    /// Before every session ends.
    pub(in crate::store::tables) async fn queue_all_logouts(&mut self) -> Result<()> {
        let sql = "SELECT * FROM sessions WHERE id > $1 AND client_id IS NOT NULL AND NOT revoked
                   ORDER BY id LIMIT 1000";
        let mut after = Uuid::nil();
        loop {
            let grants = self.all(sql, values![after], session).await?;
            let Some(last) = grants.last() else {
                return Ok(());
            };
            after = last.id;
            self.queue_logouts(&grants).await?;
        }
    }

    /// Only a server knows the clients of its config file, so the sender drops the notices of
    /// those that want none.
    async fn queue_logouts(&mut self, grants: &[Session]) -> Result<()> {
        let sql = "INSERT INTO logout_notices (client_id, sid, account_id, due_at, attempts)
                   VALUES ($1, $2, $3, 0, 0)
                   ON CONFLICT (client_id, sid) DO UPDATE SET due_at = 0, attempts = 0";
        let mut queued = BTreeSet::new();
        for grant in grants {
            if let Some((client, sid)) = addressee(grant)
                && queued.insert((client, sid))
            {
                self.execute(sql, values![client, sid, grant.account])
                    .await?;
                self.changed(Some(LOGOUTS_QUEUED));
            }
        }
        Ok(())
    }
}

/// The grant's client, and the `sid` by which it knows the sign-in.
fn addressee(grant: &Session) -> Option<(&str, Uuid)> {
    let delegation = grant.delegation.as_deref()?;
    Some((&delegation.client, delegation.sid))
}

fn notice(row: &Row) -> Result<LogoutNotice> {
    Ok(LogoutNotice {
        client: row.get("client_id")?,
        sid: row.get("sid")?,
        account: row.get("account_id")?,
        attempts: row.get("attempts")?,
    })
}
