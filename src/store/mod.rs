//! SQL for SQLite and PostgreSQL, each query written once, and the cache in front of it.
//!
//! Reads are methods of [`Conn`]; writes are methods of [`Tx`], which also log what they change.

pub(crate) mod archive;
mod backup;
mod cache;
mod changes;
mod counters;
mod open;
mod sql;
mod tables;
#[cfg(test)]
pub(crate) mod testing;
mod transaction;

pub(crate) use cache::{Cache, Grant, Refusal};
pub(crate) use counters::Counters;
pub(crate) use open::{FORMAT, OpenError, private_file};
pub(crate) use sql::Conn;
use sqlx::{PgPool, SqlitePool};
pub(crate) use tables::accounts::AccountFilter;
pub(crate) use tables::failures::Failures;
pub(crate) use tables::settings::{ServerState, Setting};
pub(crate) use tables::tickets::{Purpose, Ticket};
pub(crate) use transaction::Tx;

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::model::Metrics;

pub(crate) struct Store {
    pools: Pools,
    pub cache: Cache,
    /// The number of the last change that the cache has heard of.
    followed: tokio::sync::Mutex<i64>,
    /// While the change log cannot be read, requests fail at once instead of each waiting for its own timeout.
    is_down: AtomicBool,
    /// The settings that this process's keys rest on, as they were when it started.
    pub keyed_by: OnceLock<[(Setting<'static>, String); 2]>,
    pub metrics: Metrics,
}

/// Writes happen one at a time anyway. With a connection of their own, those that queue do not starve the reads.
enum Pools {
    Sqlite {
        readers: SqlitePool,
        writer: SqlitePool,
    },
    Postgres {
        readers: PgPool,
        writer: PgPool,
    },
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Sql(#[from] sqlx::Error),
    #[error("the database did not answer in time")]
    Timeout,
    #[error("the database is known to be down")]
    Down,
    #[error("a backup was restored, or the secret key was rotated; restart, with the new key")]
    Rekeyed,
    #[error("Redis: {0}")]
    Redis(#[from] redis::RedisError),
    #[error("the database holds a value that cannot be read in column {0}")]
    Unreadable(String),
}

type Result<T> = std::result::Result<T, Error>;

impl Store {
    /// Give it back before hashing, and before asking for another: the pools are small.
    pub async fn read(&self) -> Result<Conn> {
        if self.is_down.load(Relaxed) {
            Err(Error::Down)
        } else {
            self.reader().await
        }
    }

    async fn reader(&self) -> Result<Conn> {
        Ok(match &self.pools {
            Pools::Sqlite { readers, .. } => Conn::Sqlite(readers.acquire().await?),
            Pools::Postgres { readers, .. } => Conn::Postgres(readers.acquire().await?),
        })
    }

    /// Waits until no other write is under way in any process, so that a check and its write cannot be raced.
    pub async fn write(&self) -> Result<Tx<'_>> {
        if self.is_down.load(Relaxed) {
            return Err(Error::Down);
        }
        let mut tx = Tx::begin(self.writer().await?, self).await?;
        self.check_key(&mut tx).await.map(|()| tx)
    }

    /// A process that still has old keys after a rotation or a restore must neither seal nor believe anything with them.
    async fn check_key(&self, conn: &mut Conn) -> Result<()> {
        for (setting, own) in self.keyed_by.get().into_iter().flatten() {
            if conn.setting(*setting).await?.as_ref() != Some(own) {
                return Err(Error::Rekeyed);
            }
        }
        Ok(())
    }

    async fn writer(&self) -> Result<Conn> {
        Ok(match &self.pools {
            Pools::Sqlite { writer, .. } => Conn::Sqlite(writer.acquire().await?),
            Pools::Postgres { writer, .. } => Conn::Postgres(writer.acquire().await?),
        })
    }

    pub async fn close(&self) {
        match &self.pools {
            Pools::Sqlite { readers, writer } => {
                readers.close().await;
                writer.close().await;
            }
            Pools::Postgres { readers, writer } => {
                readers.close().await;
                writer.close().await;
            }
        }
    }
}
