//! A write transaction, which logs its changes and drops them from this process's cache before it
//! returns.

use std::ops::{Deref, DerefMut};

use tokio::runtime::Handle;
use uuid::Uuid;

use super::sql::values;
use super::{Conn, Result, Store};
use crate::model::AuditEntry;

const SQLITE_BEGIN_LOCKED: &str = "BEGIN IMMEDIATE";
const POSTGRES_BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";
const POSTGRES_LOCK: &str = "SELECT last FROM change_counter FOR UPDATE";

/// Rolls back when dropped without [`Tx::commit`].
pub(crate) struct Tx<'a> {
    conn: Option<Conn>,
    store: &'a Store,
    /// Logged and counted once the transaction has committed.
    pub(super) events: Vec<AuditEntry>,
    /// Accounts whose credentials must be read anew; `None` stands for everything.
    changed: Vec<Option<Uuid>>,
}

impl<'a> Tx<'a> {
    pub(super) async fn begin(conn: Conn, store: &'a Store) -> Result<Self> {
        let statements: &[&'static str] = match conn {
            Conn::Sqlite(_) => &[SQLITE_BEGIN_LOCKED],
            Conn::Postgres(_) => &[POSTGRES_BEGIN, POSTGRES_LOCK],
        };
        let mut tx = Self::on(conn, store);
        tx.execute_each(statements).await?;
        Ok(tx)
    }

    /// For work that no other connection can see. [`Self::lock`] must come before the commit.
    pub(super) async fn begin_unlocked(conn: Conn, store: &'a Store) -> Result<Self> {
        let begin = match conn {
            Conn::Sqlite(_) => "BEGIN",
            Conn::Postgres(_) => POSTGRES_BEGIN,
        };
        let mut tx = Self::on(conn, store);
        tx.execute(begin, values![]).await?;
        Ok(tx)
    }

    pub(super) async fn lock(&mut self) -> Result<()> {
        let statements: &[&'static str] = match **self {
            // SQLite cannot turn a reader into a writer once another has written.
            Conn::Sqlite(_) => &["COMMIT", SQLITE_BEGIN_LOCKED],
            Conn::Postgres(_) => &[POSTGRES_LOCK],
        };
        self.execute_each(statements).await?;
        self.store.check_key(self).await
    }

    fn on(conn: Conn, store: &'a Store) -> Self {
        Self {
            conn: Some(conn),
            store,
            events: Vec::new(),
            changed: Vec::new(),
        }
    }

    async fn execute_each(&mut self, statements: &[&'static str]) -> Result<()> {
        for statement in statements {
            self.execute(*statement, values![]).await?;
        }
        Ok(())
    }

    /// Notes that cached credentials go stale: those of one account or, for `None`, all.
    pub(super) fn changed(&mut self, account: Option<Uuid>) {
        if self.changed.last() != Some(&account) {
            self.changed.push(account);
        }
    }

    /// Returns once the writes are durable.
    pub async fn commit(mut self) -> Result<()> {
        // Beyond this many accounts, the log gets one row that stands for everything.
        const MOST_ROWS: usize = 100;
        let changed = if self.changed.len() > MOST_ROWS {
            vec![None]
        } else {
            std::mem::take(&mut self.changed)
        };
        for account in &changed {
            self.log_change(*account).await?;
        }
        // A commit that reports an error may still have happened.
        let committed = self.execute("COMMIT", values![]).await;
        for account in changed {
            self.store.cache.forget(account);
        }
        committed?;
        self.conn = None;
        self.report_events();
        Ok(())
    }

    async fn log_change(&mut self, account: Option<Uuid>) -> Result<()> {
        let sql = "UPDATE change_counter SET last = last + 1";
        self.execute(sql, values![]).await?;
        let sql = "INSERT INTO changes (number, account_id) SELECT last, $1 FROM change_counter";
        self.execute(sql, values![account]).await?;
        Ok(())
    }

    fn report_events(&self) {
        for event in &self.events {
            tracing::info!(
                user = event.username,
                actor = event.actor,
                app = event.app,
                address = event.address,
                detail = event.detail,
                "{}",
                event.action
            );
            self.store.metrics.count_event(&event.action);
        }
    }
}

impl Deref for Tx<'_> {
    type Target = Conn;

    fn deref(&self) -> &Conn {
        self.conn
            .as_ref()
            .expect("the connection is only taken when the transaction is consumed")
    }
}

impl DerefMut for Tx<'_> {
    fn deref_mut(&mut self) -> &mut Conn {
        self.conn
            .as_mut()
            .expect("the connection is only taken when the transaction is consumed")
    }
}

impl Drop for Tx<'_> {
    fn drop(&mut self) {
        let Some(mut conn) = self.conn.take() else {
            return;
        };
        let Ok(runtime) = Handle::try_current() else {
            return;
        };
        runtime.spawn(async move {
            let rolled_back = conn.execute("ROLLBACK", values![]).await;
            if rolled_back.is_err() {
                conn.discard();
            }
        });
    }
}
