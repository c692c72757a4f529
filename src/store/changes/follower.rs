//! Reads the change log for a node, which is all that renews the trust in its cache.

use std::path::PathBuf;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::sync::{Mutex, Notify};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::place::Place;
use crate::config::Config;
use crate::store::sql::values;
use crate::store::{Conn, Error, Result, Store};

/// From the start of one read to the next, while the database is down or notices do not come.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// While the cache is in use. A read may then be slow without a lapse of trust.
const BUSY_INTERVAL: Duration = Duration::from_millis(250);
const REST_INTERVAL: Duration = Duration::from_millis(750);
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);

/// After this, the database counts as down.
const READ_TIME: Duration = Duration::from_secs(3);
/// A row that stays behind costs one revocation this long, so a stop waits no longer.
const LEAVING_TIME: Duration = Duration::from_secs(1);

const SQLITE_HEAD: &str = "SELECT last, awaited, (SELECT seen FROM nodes WHERE id = $1) AS seen,
    FALSE AS is_standby FROM change_counter";
const POSTGRES_HEAD: &str = "SELECT last, awaited, (SELECT seen FROM nodes WHERE id = $1) AS seen,
    current_setting('transaction_read_only') = 'on' AS is_standby FROM change_counter";

pub(in crate::store) struct Follower {
    data_dir: Option<PathBuf>,
    position: Mutex<Position>,
    tick: Notify,
}

#[derive(Default)]
struct Position {
    /// The number of the last change that was applied to the cache.
    applied: i64,
    /// Kept, so that a read is one round trip, and does not queue behind requests.
    conn: Option<Conn>,
    place: Option<Place>,
    stage: Stage,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    /// A command never gets further, so nobody waits for it.
    #[default]
    Outside,
    Joined,
    Left,
}

/// The end of the log and this node's row, at one moment.
struct Head {
    last: i64,
    awaited: i64,
    seen: Option<i64>,
}

impl Follower {
    pub fn new(config: &Config) -> Self {
        Self {
            data_dir: (!config.in_memory).then(|| config.data_dir.clone()),
            position: Mutex::default(),
            tick: Notify::new(),
        }
    }
}

impl Store {
    /// Reads the log at each notice and at intervals, until it is dropped.
    pub async fn keep_following(&self) {
        tokio::join!(self.notices.listen(&self.pools), self.read_repeatedly());
    }

    /// Applies the changes since the last call. The cache is then trusted for a second from the
    /// start of the read. The first call makes this process a node, for which writers wait.
    pub async fn follow_changes(&self) -> Result<()> {
        let mut position = self.follower.position.lock().await;
        if position.stage == Stage::Left {
            return Ok(());
        }
        if position.stage == Stage::Outside {
            position.stage = Stage::Joined;
            position.place = self.follower.data_dir.as_deref().and_then(Place::take);
        }
        if !self.renew_trust(&mut position).await? {
            let place = position.place.as_ref().map(|place| place.name.as_str());
            self.add_node(position.applied, place).await?;
            // A writer may have looked for rows between that read and this row.
            self.renew_trust(&mut position).await?;
        }
        Ok(())
    }

    /// Returns after the next read of the log, even a failed one. Work that only has to look at the
    /// clock now and then waits for this, so that an idle server has a single timer.
    pub async fn tick(&self) {
        self.follower.tick.notified().await;
    }

    /// Gives up the cache for good, and then the row, so that no writer waits for this process.
    pub(in crate::store) async fn stop_following(&self) {
        let mut position = self.follower.position.lock().await;
        let stage = std::mem::replace(&mut position.stage, Stage::Left);
        position.conn = None;
        if stage == Stage::Joined {
            self.cache.distrust();
            let _ = timeout(LEAVING_TIME, self.remove_node()).await;
        }
        position.place = None;
    }

    async fn read_repeatedly(&self) {
        let mut has_failed = false;
        let mut was_woken = true;
        loop {
            let began = Instant::now();
            let followed = if was_woken {
                self.follow_changes().await
            } else {
                unhurried(self.follow_changes()).await
            };
            match &followed {
                Err(error) if !has_failed => {
                    tracing::error!("the database is not answering: {error}")
                }
                Ok(()) if has_failed => tracing::info!("the database is answering again"),
                _ => {}
            }
            has_failed = followed.is_err();
            self.follower.tick.notify_waiters();

            let interval = if has_failed || !self.notices.are_working() {
                POLL_INTERVAL
            } else if self.cache.take_was_used() {
                BUSY_INTERVAL
            } else {
                REST_INTERVAL
            };
            let pause = interval.saturating_sub(began.elapsed()).max(SHORTEST_PAUSE);
            let woken = timeout(pause, self.notices.wake.notified()).await;
            was_woken = woken.is_ok();
        }
    }

    /// Returns false, and renews nothing, if this node has no row.
    async fn renew_trust(&self, position: &mut Position) -> Result<bool> {
        let was_announced = self.notices.take_arrived();
        let began = Instant::now();
        let read = self.read_log(position).await;
        self.is_down.store(read.is_err(), Relaxed);
        let (head, conn) = read?;
        let conn = position.conn.insert(conn);

        let Some(seen) = head.seen else {
            return Ok(false);
        };
        if seen < head.awaited {
            // A row that is behind may be deleted at any moment, so it cannot carry new trust.
            if !self.acknowledge(conn, head.last).await? {
                return Ok(false);
            }
            if !was_announced && !self.notices.has_arrived() {
                self.notices.report_missed();
            }
        }
        self.cache.caught_up(began);
        Ok(true)
    }

    async fn read_log(&self, position: &mut Position) -> Result<(Head, Conn)> {
        let (head, mut conn) = self.read_head(position.conn.take()).await?;
        if head.last != position.applied {
            self.apply_changes(&mut conn, position.applied, head.last)
                .await?;
            position.applied = head.last;
        }
        Ok((head, conn))
    }

    /// A kept connection may have been closed, or lead to a former primary. That is no outage.
    async fn read_head(&self, kept: Option<Conn>) -> Result<(Head, Conn)> {
        if let Some(mut conn) = kept {
            match conn.head(self.node).await {
                Ok(head) => return Ok((head, conn)),
                Err(Error::Timeout) => return Err(Error::Timeout),
                Err(_) => {}
            }
        }
        let mut conn = self.reader().await?;
        let head = conn.head(self.node).await?;
        Ok((head, conn))
    }
}

impl Conn {
    async fn head(&mut self, node: Uuid) -> Result<Head> {
        let sql = match self {
            Self::Sqlite(_) => SQLITE_HEAD,
            Self::Postgres(_) => POSTGRES_HEAD,
        };
        let read = self.first(sql, values![node], |row| {
            if row.get("is_standby")? {
                return Err(Error::Standby);
            }
            Ok(Head {
                last: row.get("last")?,
                awaited: row.get("awaited")?,
                seen: row.optional("seen")?,
            })
        });
        let Ok(head) = timeout(READ_TIME, read).await else {
            self.discard();
            return Err(Error::Timeout);
        };
        head?.ok_or_else(|| Error::Unreadable("last".into()))
    }
}

/// Starts a query, and collects its answer a moment later. An answer that woke this task from
/// SQLite's thread would rouse two workers several times, and double an idle server's wake-ups.
async fn unhurried<T>(query: impl Future<Output = T>) -> T {
    const MOMENT: Duration = Duration::from_millis(5);
    let mut query = pin!(query);
    if let Some(answer) = query.as_mut().now_or_never() {
        return answer;
    }
    sleep(MOMENT).await;
    query.await
}
