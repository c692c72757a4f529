//! Tells the nodes that the change log has grown: by NOTIFY on PostgreSQL, and on SQLite by a file
//! that inotify watches. A notice may be lost, so it only hastens the next read.

use std::convert::Infallible;
use std::fs::OpenOptions;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use sqlx::postgres::{PgListener, PgPoolOptions};
use sqlx::{AssertSqlSafe, PgPool};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::config::Config;
use crate::store::Pools;

/// The channel's name, in SQL. Several installs may share one database.
pub(super) const CHANNEL: &str = "'doorward_' || 'change_counter'::regclass::oid";

const FILE_NAME: &str = "changes.notice";
const RETRY_PAUSE: Duration = Duration::from_secs(5);
const ANSWER_TIME: Duration = Duration::from_secs(3);

/// Firewalls drop a connection that stays silent for minutes, and tell neither end.
const PING_INTERVAL: Duration = Duration::from_secs(60);

pub(in crate::store) struct Notices {
    /// Only beside a SQLite file. The database itself will not do, since closing a descriptor of it
    /// drops the process's locks.
    file: Option<PathBuf>,
    /// Wakes the follower.
    pub(super) wake: Notify,
    has_arrived: AtomicBool,
    are_working: AtomicBool,
    missed: Notify,
}

impl Notices {
    pub fn new(config: &Config) -> Self {
        let is_in_file = config.database_url.is_none() && !config.in_memory;
        Self {
            file: is_in_file.then(|| config.data_dir.join(FILE_NAME)),
            wake: Notify::new(),
            has_arrived: AtomicBool::new(false),
            are_working: AtomicBool::new(false),
            missed: Notify::new(),
        }
    }

    /// After a commit. PostgreSQL's notice is part of the transaction.
    pub fn send(&self) {
        if let Some(file) = &self.file {
            let _ = OpenOptions::new().write(true).open(file);
        }
    }

    /// Whether one has come since listening began, which it does with a notice to itself.
    pub(super) fn are_working(&self) -> bool {
        self.are_working.load(SeqCst)
    }

    /// Whether one has come since the last call.
    pub(super) fn take_arrived(&self) -> bool {
        self.has_arrived.swap(false, SeqCst)
    }

    pub(super) fn has_arrived(&self) -> bool {
        self.has_arrived.load(SeqCst)
    }

    /// Has listening begin anew.
    pub(super) fn report_missed(&self) {
        self.missed.notify_waiters();
    }

    /// Runs until it is dropped.
    pub(super) async fn listen(&self, pools: &Pools) {
        loop {
            let failure = tokio::select! {
                Err(error) = self.receive(pools) => Some(error),
                () = self.missed.notified() => None,
            };
            self.are_working.store(false, SeqCst);
            self.wake.notify_one();
            if let Some(error) = failure {
                tracing::debug!("cannot listen for changes, so polling for them: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    async fn receive(&self, pools: &Pools) -> io::Result<Infallible> {
        match (pools, &self.file) {
            (Pools::Postgres { readers, .. }, _) => {
                self.receive_from_postgres(&readers.connections).await
            }
            (Pools::Sqlite { .. }, Some(file)) => self.watch(file).await,
            // No other process can see a database in memory.
            (Pools::Sqlite { .. }, None) => {
                self.arrive();
                std::future::pending().await
            }
        }
    }

    async fn receive_from_postgres(&self, readers: &PgPool) -> io::Result<Infallible> {
        let subscribed = timeout(ANSWER_TIME, subscribe(readers)).await?;
        let mut listener = subscribed.map_err(io::Error::other)?;
        loop {
            let Ok(received) = timeout(PING_INTERVAL, listener.try_recv()).await else {
                let ping = sqlx::query("SELECT 1").execute(&mut listener);
                let answer = timeout(ANSWER_TIME, ping).await?;
                answer.map_err(io::Error::other)?;
                continue;
            };
            match received.map_err(io::Error::other)? {
                Some(_) => self.arrive(),
                None => return Err(io::ErrorKind::ConnectionReset.into()),
            }
        }
    }

    #[cfg(target_os = "linux")]
    async fn watch(&self, file: &Path) -> io::Result<Infallible> {
        use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
        use tokio::io::AsyncReadExt;
        use tokio::net::unix::pipe::Receiver;

        let created = crate::store::private_file(file).map_err(io::Error::other)?;
        let watcher = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        inotify::add_watch(&watcher, file, WatchFlags::CLOSE_WRITE)?;
        // This is the first notice.
        drop(created);

        // It is no pipe, but is read like one.
        let mut events = Receiver::from_owned_fd_unchecked(watcher)?;
        let mut buffer = [0; 512];
        while events.read(&mut buffer).await? > 0 {
            self.arrive();
        }
        Err(io::ErrorKind::UnexpectedEof.into())
    }

    #[cfg(not(target_os = "linux"))]
    async fn watch(&self, _file: &Path) -> io::Result<Infallible> {
        std::future::pending().await
    }

    fn arrive(&self) {
        self.are_working.store(true, SeqCst);
        self.has_arrived.store(true, SeqCst);
        self.wake.notify_one();
    }
}

/// On a pool of its own, since giving back a dead listener's connection can take minutes.
async fn subscribe(readers: &PgPool) -> sqlx::Result<PgListener> {
    let options = readers.connect_options();
    let pool = PgPoolOptions::new()
        .max_connections(1)
        .idle_timeout(None)
        .max_lifetime(None)
        .connect_lazy_with((*options).clone());
    let mut listener = PgListener::connect_with(&pool).await?;
    listener.eager_reconnect(false);

    let name = sqlx::query_scalar(AssertSqlSafe(format!("SELECT {CHANNEL}")));
    let channel: String = name.fetch_one(&mut listener).await?;
    listener.listen(&channel).await?;
    let first_notice = sqlx::query("SELECT pg_notify($1, '')").bind(channel);
    first_notice.execute(&mut listener).await?;
    Ok(listener)
}
