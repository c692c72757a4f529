//! Connects to a database, looks at it without writing, and migrates it.

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::io;
#[cfg(unix)]
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, SqlSafeStr};
use uuid::Uuid;

use super::changes::{Follower, Notices};
use super::postgres::{self, Server};
use super::sql::values;
use super::{Cache, Conn, Error, Pools, Setting, Store};
use crate::config::Config;
use crate::model::Timestamp;

/// Append only: a released migration is never edited.
const MIGRATIONS: &[(&str, &str)] = &[
    (
        "accounts",
        include_str!("../../migrations/0001_accounts.sql"),
    ),
    (
        "backends",
        include_str!("../../migrations/0002_backends.sql"),
    ),
    (
        "session_hosts",
        include_str!("../../migrations/0003_session_hosts.sql"),
    ),
    ("clients", include_str!("../../migrations/0004_clients.sql")),
    ("apps", include_str!("../../migrations/0005_apps.sql")),
    (
        "certificates",
        include_str!("../../migrations/0006_certificates.sql"),
    ),
    ("nodes", include_str!("../../migrations/0007_nodes.sql")),
];

/// The format that this release writes.
pub(crate) const FORMAT: i64 = MIGRATIONS.len() as i64;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error("cannot use {}: {source}", path.display())]
    File { path: PathBuf, source: io::Error },
    #[error("cannot open {place}: {source}")]
    Database { place: String, source: Error },
    #[error(
        "{place} was written by a newer release of Doorward (format {found}; this release reads \
         up to {}). Upgrade Doorward. Nothing was changed",
        MIGRATIONS.len()
    )]
    Newer { place: String, found: i64 },
    #[error("cannot migrate the database: {0}")]
    Migrate(#[from] MigrateError),
}

impl Store {
    /// The database in words that are safe to print.
    pub fn place(config: &Config) -> String {
        match config.database_url {
            Some(_) => "the PostgreSQL database at database_url".into(),
            None => format!("the database {}", sqlite_path(config).display()),
        }
    }

    pub fn may_exist(config: &Config) -> bool {
        config.database_url.is_some() || sqlite_path(config).try_exists().unwrap_or(true)
    }

    /// Returns the store and the fingerprint of the secret key that it was made with, if it is not
    /// new. Writes nothing to an existing database.
    pub async fn connect(config: &Config) -> Result<(Self, Option<String>), OpenError> {
        Self::connect_to(config, Server::Primary).await
    }

    /// Like [`Self::connect`], but a standby will do.
    pub async fn connect_for_backup(config: &Config) -> Result<(Self, Option<String>), OpenError> {
        Self::connect_to(config, Server::PrimaryOrStandby).await
    }

    async fn connect_to(
        config: &Config,
        server: Server,
    ) -> Result<(Self, Option<String>), OpenError> {
        let place = Self::place(config);
        let failed = |source: Error| OpenError::Database {
            place: place.clone(),
            source,
        };
        let pools = match &config.database_url {
            Some(url) => postgres::connect(url.expose(), server)
                .await
                .map_err(failed)?,
            None if config.in_memory => in_memory(),
            None => sqlite(&sqlite_path(config))?,
        };
        let store = Self {
            pools,
            cache: Cache::new(config.limits.cache_entries),
            node: Uuid::new_v4(),
            follower: Follower::new(config),
            notices: Notices::new(config),
            is_down: false.into(),
            keyed_by: Default::default(),
            metrics: Default::default(),
        };
        let mut conn = store.read().await.map_err(failed)?;
        let fingerprint = match conn.format().await.map_err(failed)? {
            0 => None,
            found if found > FORMAT => return Err(OpenError::Newer { place, found }),
            _ => conn
                .setting(Setting::KeyFingerprint)
                .await
                .map_err(failed)?,
        };
        drop(conn);
        Ok((store, fingerprint))
    }

    /// Brings the database up to `format`. Safe to run from several processes at once.
    pub async fn migrate(&self, config: &Config, format: i64) -> Result<(), OpenError> {
        match &self.pools {
            Pools::Sqlite { writer, .. } => {
                // sqlx takes a lock on PostgreSQL only.
                let _lock = lock_migrations(config).await?;
                sqlx::query("PRAGMA journal_mode = WAL")
                    .execute(writer)
                    .await
                    .map_err(MigrateError::from)?;
                migrator(for_sqlite, format).run(writer).await?;
            }
            Pools::Postgres { writer, .. } => {
                migrator(for_postgres, format)
                    .run(&writer.connections)
                    .await?;
            }
        }
        Ok(())
    }
}

impl Conn {
    pub async fn is_migrated(&mut self) -> Result<bool, Error> {
        Ok(self.format().await? == FORMAT)
    }

    /// What PostgreSQL's clock shows. SQLite has no clock but ours.
    pub async fn server_time(&mut self) -> Result<Option<Timestamp>, Error> {
        if matches!(self, Self::Sqlite(_)) {
            return Ok(None);
        }
        let sql = "SELECT (EXTRACT(EPOCH FROM clock_timestamp()) * 1000)::BIGINT AS n";
        let millis = self.number(sql, values![]).await?;
        Ok(Some(Timestamp(millis)))
    }

    /// The number of the last migration that was applied; 0 for a new database.
    pub(super) async fn format(&mut self) -> Result<i64, Error> {
        let has_migrations = match self {
            Self::Sqlite(_) => "SELECT 1 FROM sqlite_master WHERE name = '_sqlx_migrations'",
            Self::Postgres(_) => "SELECT 1 WHERE to_regclass('_sqlx_migrations') IS NOT NULL",
        };
        if !self.exists(has_migrations, values![]).await? {
            return Ok(0);
        }
        let sql = "SELECT COALESCE(MAX(version), 0) AS n FROM _sqlx_migrations";
        self.number(sql, values![]).await
    }
}

fn for_sqlite(migration: &str) -> String {
    migration
        .replace("AUTO_ID", "INTEGER PRIMARY KEY AUTOINCREMENT")
        .replace("-- sqlite: ", "")
}

fn for_postgres(migration: &str) -> String {
    let auto_id = "BIGINT GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY";
    migration.replace("AUTO_ID", auto_id)
}

fn migrator(for_engine: fn(&str) -> String, format: i64) -> Migrator {
    let migrations = (1..=format).zip(MIGRATIONS).map(|(version, (name, text))| {
        // A checkout with Windows line endings must give the same checksum.
        let sql = AssertSqlSafe(for_engine(text).replace('\r', "")).into_sql_str();
        Migration::new(version, (*name).into(), MigrationType::Simple, sql, false)
    });
    Migrator::with_migrations(migrations.collect())
}

fn sqlite_path(config: &Config) -> PathBuf {
    config.data_dir.join("doorward.db")
}

fn sqlite(path: &Path) -> Result<Pools, OpenError> {
    // SQLite would create the file readable by all; its journals copy the mode. An existing file is
    // not opened here, because closing any descriptor of it would drop this process's locks.
    if !path.exists() {
        private_file(path)?;
    }
    let options = SqliteConnectOptions::new()
        .filename(path)
        .synchronous(SqliteSynchronous::Full)
        .busy_timeout(Duration::from_secs(5))
        .disable_statement_logging();
    let pool = SqlitePoolOptions::new()
        .test_before_acquire(false)
        .acquire_timeout(Duration::from_secs(10));
    // Closing a connection that may write would fold the journal into a database that was only
    // looked at.
    let read_only = options.clone().read_only(true);
    Ok(Pools::Sqlite {
        readers: pool.clone().max_connections(5).connect_lazy_with(read_only),
        writer: pool.max_connections(1).connect_lazy_with(options),
    })
}

/// The database ends with its last connection, so none is ever retired.
fn in_memory() -> Pools {
    let options = SqliteConnectOptions::new()
        .vfs("memdb")
        .filename(format!("/{}", Uuid::new_v4()))
        .create_if_missing(true);
    let pool = |size| {
        SqlitePoolOptions::new()
            .max_connections(size)
            .idle_timeout(None)
            .max_lifetime(None)
            .connect_lazy_with(options.clone().disable_statement_logging())
    };
    Pools::Sqlite {
        readers: pool(3),
        writer: pool(1),
    }
}

/// The lock lasts until the file is dropped. No other process can see a database in memory.
async fn lock_migrations(config: &Config) -> Result<Option<File>, OpenError> {
    if config.in_memory {
        return Ok(None);
    }
    let path = config.data_dir.join("migrate.lock");
    let file = private_file(&path)?;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) => tokio::time::sleep(Duration::from_millis(10)).await,
            Err(TryLockError::Error(source)) => return Err(OpenError::File { path, source }),
        }
    }
}

/// Opens a file for writing. If it or its folder is missing, it is created for this user alone.
pub(crate) fn private_file(path: &Path) -> Result<File, OpenError> {
    let failed = |source| OpenError::File {
        path: path.to_owned(),
        source,
    };
    let mut folder = DirBuilder::new();
    let mut file = OpenOptions::new();
    #[cfg(unix)]
    {
        folder.mode(0o700);
        file.mode(0o600);
    }
    if let Some(parent) = path.parent() {
        folder.recursive(true).create(parent).map_err(failed)?;
    }
    file.write(true).create(true).open(path).map_err(failed)
}
