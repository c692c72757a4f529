//! SQL for SQLite and PostgreSQL, each query written once, and the cache in front of it.
//!
//! Reads are methods of [`Conn`]; writes are methods of [`Tx`], which also log what they change.

mod accounts;
mod audit;
mod cache;
mod changes;
mod failures;
mod keys;
mod open;
mod organizations;
mod passkeys;
mod providers;
mod sessions;
mod settings;
mod sql;
#[cfg(test)]
pub(crate) mod testing;
mod tickets;
mod transaction;

pub(crate) use accounts::AccountFilter;
pub(crate) use cache::{Cache, Grant};
pub(crate) use failures::Failures;
pub(crate) use open::{OpenError, private_file};
pub(crate) use settings::{ServerState, Setting};
pub(crate) use sql::Conn;
use sqlx::{PgPool, SqlitePool};
pub(crate) use tickets::{Purpose, Ticket};
pub(crate) use transaction::Tx;

pub(crate) struct Store {
    pools: Pools,
    pub cache: Cache,
    /// The number of the last change that the cache has heard of.
    followed: tokio::sync::Mutex<i64>,
}

enum Pools {
    /// One writer, so that this process queues for the file's lock instead of polling it.
    Sqlite {
        readers: SqlitePool,
        writer: SqlitePool,
    },
    Postgres(PgPool),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Sql(#[from] sqlx::Error),
    #[error("the database did not answer in time")]
    Timeout,
    #[error("the database holds a value that cannot be read in column {0}")]
    Unreadable(&'static str),
}

type Result<T> = std::result::Result<T, Error>;

impl Store {
    /// Give it back before hashing, and before asking for another: the pools are small.
    pub async fn read(&self) -> Result<Conn> {
        Ok(match &self.pools {
            Pools::Sqlite { readers, .. } => Conn::Sqlite(readers.acquire().await?),
            Pools::Postgres(pool) => Conn::Postgres(pool.acquire().await?),
        })
    }

    /// Waits until no other write is under way in any process, so that a check and its write cannot be raced.
    pub async fn write(&self) -> Result<Tx<'_>> {
        Tx::begin(self.writer().await?, &self.cache).await
    }

    async fn writer(&self) -> Result<Conn> {
        Ok(match &self.pools {
            Pools::Sqlite { writer, .. } => Conn::Sqlite(writer.acquire().await?),
            Pools::Postgres(pool) => Conn::Postgres(pool.acquire().await?),
        })
    }

    pub async fn close(&self) {
        match &self.pools {
            Pools::Sqlite { readers, writer } => {
                readers.close().await;
                writer.close().await;
            }
            Pools::Postgres(pool) => pool.close().await,
        }
    }
}
