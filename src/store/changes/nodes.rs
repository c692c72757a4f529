//! The table `nodes`, by which a writer learns that its change holds everywhere.
//!
//! A process that trusts its cache has a row there. Its `seen` says that it has applied every
//! awaited change up to that number. A row may be deleted only when its node has no trust left.

use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};
use uuid::Uuid;

use crate::store::cache::TRUSTED_FOR;
use crate::store::sql::values;
use crate::store::{Conn, Pools, Result, Store};

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(25);

/// If rows cannot be removed within this, the next writer waits for their nodes again.
const REMOVAL_TIME: Duration = Duration::from_millis(250);

/// A commit whose change other nodes may not have applied yet.
#[must_use]
pub(crate) struct Committed {
    /// The number of its last change, if that is awaited.
    awaited: Option<i64>,
    /// By then, no node has any trust left from a read before the commit.
    deadline: Instant,
}

impl Committed {
    /// Call it only once the commit has returned.
    pub(in crate::store) fn now(awaited: Option<i64>) -> Self {
        Self {
            awaited,
            deadline: Instant::now() + TRUSTED_FOR,
        }
    }
}

impl Store {
    /// Returns once no process answers from what it knew before the commit.
    pub async fn wait_for_nodes(&self, committed: Committed) {
        let Some(number) = committed.awaited else {
            return;
        };
        let seen = timeout_at(committed.deadline, self.wait_until_seen(number)).await;
        if matches!(seen, Ok(Ok(()))) {
            return;
        }
        sleep_until(committed.deadline).await;
        let removed = timeout(REMOVAL_TIME, self.remove_nodes_behind(number)).await;
        if let Ok(Ok(count @ 1..)) = removed {
            tracing::info!(
                nodes = count,
                "a change waited a second for nodes that are paused, cut off or gone"
            );
        }
    }

    /// For a call that finds its work done, perhaps by a call that is still waiting.
    pub async fn wait_for_earlier_changes(&self) -> Result<()> {
        let sql = "SELECT awaited AS n FROM change_counter";
        let mut conn = self.read().await?;
        let awaited = conn.number(sql, values![]).await?;
        drop(conn);
        self.wait_for_nodes(Committed::now(Some(awaited))).await;
        Ok(())
    }

    async fn wait_until_seen(&self, number: i64) -> Result<()> {
        let sql = "SELECT 1 FROM nodes WHERE seen < $1 AND id <> $2 LIMIT 1";
        let mut pause = FIRST_PAUSE;
        loop {
            let mut conn = self.read().await?;
            if !conn.exists(sql, values![number, self.node]).await? {
                return Ok(());
            }
            drop(conn);
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Such a node has lost its trust by now, and gets it back only by way of a new row.
    async fn remove_nodes_behind(&self, number: i64) -> Result<u64> {
        let mut conn = self.node_writer().await?;
        let sql = "DELETE FROM nodes WHERE seen < $1 AND id <> $2";
        conn.execute(sql, values![number, self.node]).await
    }

    /// Returns whether this node still has its row.
    pub(super) async fn acknowledge(&self, own_conn: &mut Conn, number: i64) -> Result<bool> {
        // One of this node's own commits may have set a later number meanwhile.
        let sql = "UPDATE nodes SET seen = CASE WHEN seen < $1 THEN $1 ELSE seen END WHERE id = $2";
        let values = values![number, self.node];
        let updated = match own_conn {
            Conn::Sqlite(_) => self.writer().await?.execute(sql, values).await?,
            // The pools may be busy with the very calls that wait for this.
            Conn::Postgres(_) => own_conn.execute(sql, values).await?,
        };
        Ok(updated > 0)
    }

    /// Also removes the row of an earlier process at the same place, which has ended.
    pub(super) async fn add_node(&self, seen: i64, place: Option<&str>) -> Result<()> {
        let mut conn = self.node_writer().await?;
        let sql = "DELETE FROM nodes WHERE place = $1 AND id <> $2";
        conn.execute(sql, values![place, self.node]).await?;
        let sql = "INSERT INTO nodes (id, seen, place) VALUES ($1, $2, $3)
                   ON CONFLICT (id) DO NOTHING";
        conn.execute(sql, values![self.node, seen, place]).await?;
        Ok(())
    }

    pub(super) async fn remove_node(&self) -> Result<()> {
        let mut conn = self.node_writer().await?;
        let sql = "DELETE FROM nodes WHERE id = $1";
        conn.execute(sql, values![self.node]).await?;
        Ok(())
    }

    /// These rows need no write lock, so on PostgreSQL they do not queue with those who do.
    async fn node_writer(&self) -> Result<Conn> {
        match self.pools {
            Pools::Sqlite { .. } => self.writer().await,
            Pools::Postgres { .. } => self.reader().await,
        }
    }
}

impl Conn {
    /// In the transaction that has logged the change `number`. The writer's own node acknowledges
    /// here, unless it is behind, which spares a lone node a second write.
    pub(in crate::store) async fn mark_awaited(&mut self, number: i64, node: Uuid) -> Result<()> {
        let sql = "UPDATE nodes SET seen = $1
                   WHERE id = $2 AND seen >= (SELECT awaited FROM change_counter)";
        self.execute(sql, values![number, node]).await?;
        let sql = "UPDATE change_counter SET awaited = $1";
        self.execute(sql, values![number]).await?;
        Ok(())
    }
}
