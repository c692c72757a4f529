//! What a write locks. Nearly every write takes the whole write lock. On PostgreSQL, refreshes
//! share that lock and each takes its account's row, so that those of different accounts overlap
//! with each other and with nothing else.
//!
//! Locks are taken in this order: the write lock, an account's row, other rows, and last the row of
//! the change counter, which keeps the change log in order.

use uuid::Uuid;

use super::sql::values;
use super::{Conn, Pools, Result, Store, Tx, postgres};

#[derive(Clone, Copy)]
pub(crate) enum Lock {
    /// No other write is under way, in any process.
    Whole,
    /// No other write is under way but those that hold this lock for other accounts. The value is
    /// the id of a session.
    ///
    /// The holder may check and then change only that account's sessions and logout notices. Any
    /// other write must be right by itself, as an entry in the audit trail is. If the work fails
    /// with an error that [`super::Error::is_contention`], repeat it under [`Lock::Whole`].
    AccountOfSession(Uuid),
}

impl Store {
    /// Takes that lock, or else the whole one, which knows how to outwait an import and needs no
    /// further connection. SQLite has no other.
    pub async fn write_under(&self, lock: Lock) -> Result<Tx<'_>> {
        if let Lock::AccountOfSession(session) = lock
            && let Pools::Postgres { refreshers, .. } = &self.pools
            && !self.is_down()
        {
            match self.lock_account(refreshers, session).await {
                Ok(tx) => return Ok(tx),
                Err(error) => tracing::debug!("a refresh takes the whole write lock: {error}"),
            }
        }
        self.write().await
    }

    async fn lock_account(&self, pool: &postgres::Pool, session: Uuid) -> Result<Tx<'_>> {
        let conn = pool.acquire().await?;
        let mut tx = Tx::begin_shared(Conn::Postgres(conn), self).await?;
        self.check_key(&mut tx).await?;
        // `FOR UPDATE` would wait for an import that refers to the account, and that in turn waits
        // for the whole lock.
        let sql = "SELECT 1 FROM accounts
                   WHERE id = (SELECT account_id FROM sessions WHERE id = $1) FOR NO KEY UPDATE";
        tx.execute(sql, values![session]).await?;
        Ok(tx)
    }
}
