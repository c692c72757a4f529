//! A write transaction, which logs its changes and drops them from this process's cache before it
//! returns.

use std::ops::{Deref, DerefMut};

use tokio::runtime::Handle;
use uuid::Uuid;

use super::changes::{Committed, Urgency};
use super::sql::values;
use super::{Conn, Result, Store};
use crate::model::AuditEntry;

const SQLITE_BEGIN_LOCKED: &str = "BEGIN IMMEDIATE";
const POSTGRES_BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";
/// The write lock is an advisory one, since its holders may share it. Its keys are "door" in ASCII
/// and a table of this install, which may not be alone in its database. The counter's row is all
/// that the release before locks, and a node may still run that.
const POSTGRES_LOCK: &str = "
    SELECT pg_advisory_xact_lock(1685024626, 'change_counter'::regclass::int);
    SELECT last FROM change_counter FOR UPDATE";
/// Several of a process's transactions may wait for one row. Were it paused, each would get the row
/// in turn and stall all writes anew, so none waits for long.
const POSTGRES_LOCK_SHARED: &str = "
    SET LOCAL lock_timeout = '1s';
    SELECT pg_advisory_xact_lock_shared(1685024626, 'change_counter'::regclass::int)";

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

    /// On PostgreSQL, shares the write lock with others that began this way.
    pub(super) async fn begin_shared(conn: Conn, store: &'a Store) -> Result<Self> {
        let mut tx = Self::on(conn, store);
        tx.execute_each(&[POSTGRES_BEGIN, POSTGRES_LOCK_SHARED])
            .await?;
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

    /// Notes that cached credentials go stale: those of one account or, for `None`, all.
    pub(super) fn changed(&mut self, account: Option<Uuid>) {
        if self.changed.last() != Some(&account) {
            self.changed.push(account);
        }
    }

    /// Returns once the writes are durable, and no process answers from what it knew before.
    pub async fn commit(self) -> Result<()> {
        let store = self.store;
        let committed = self.commit_and_wait_later().await?;
        Box::pin(store.wait_for_nodes(committed)).await;
        Ok(())
    }

    /// For a caller with a lock that it must release before [`Store::wait_for_nodes`].
    pub async fn commit_and_wait_later(self) -> Result<Committed> {
        let last_change = self.finish(Urgency::Awaited).await?;
        Ok(Committed::now(last_change))
    }

    /// For sign-ins and background work. Other nodes follow in a moment, and within a second.
    pub async fn commit_without_waiting(self) -> Result<()> {
        self.finish(Urgency::Announced).await.map(drop)
    }

    /// For refreshes, which are too many to wake every node. Those follow within a second.
    pub async fn commit_quietly(self) -> Result<()> {
        self.finish(Urgency::Quiet).await.map(drop)
    }

    /// Returns the number of the last change that it logged, if any.
    async fn finish(mut self, urgency: Urgency) -> Result<Option<i64>> {
        // Beyond this many accounts, the log gets one row that stands for everything.
        const MOST_ROWS: usize = 100;
        let changed = if self.changed.len() > MOST_ROWS {
            vec![None]
        } else {
            std::mem::take(&mut self.changed)
        };
        let last_change = self.log(&changed, urgency).await?;
        // A commit that reports an error may still have happened.
        let committed = self.execute("COMMIT", values![]).await;
        for account in changed {
            self.store.cache.forget(account);
        }
        committed?;
        self.conn = None;
        if last_change.is_some() && urgency != Urgency::Quiet {
            self.store.notices.send();
        }
        self.report_events();
        Ok(last_change)
    }

    async fn log(&mut self, changed: &[Option<Uuid>], urgency: Urgency) -> Result<Option<i64>> {
        if changed.is_empty() {
            return Ok(None);
        }
        let number = self.log_changes(changed, urgency).await?;
        if urgency == Urgency::Awaited {
            let node = self.store.node;
            self.mark_awaited(number, node).await?;
        }
        Ok(Some(number))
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
