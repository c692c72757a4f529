//! SQL for SQLite and PostgreSQL, each query written once, and the cache in front of it.
//!
//! Reads are methods of [`Conn`]; writes are methods of [`Tx`], which also log what they change.

pub(crate) mod archive;
mod backup;
mod cache;
mod changes;
mod counters;
mod error;
mod locks;
mod long_write;
mod open;
mod postgres;
mod sql;
mod tables;
#[cfg(test)]
pub(crate) mod testing;
mod transaction;

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use sqlx::SqlitePool;
use uuid::Uuid;

pub(crate) use self::cache::{
    Cache, Grant, Guest, Mark, Refusal, Statement, StoredClient, Watcher,
};
pub(crate) use self::changes::Committed;
use self::changes::{Follower, Notices};
pub(crate) use self::counters::Counters;
pub(crate) use self::error::Error;
use self::error::Result;
pub(crate) use self::locks::Lock;
pub(crate) use self::open::{FORMAT, OpenError, private_file};
pub(crate) use self::postgres::require_own_session;
pub(crate) use self::sql::Conn;
pub(crate) use self::tables::account_search::AccountFilter;
pub(crate) use self::tables::apps::AppRow;
pub(crate) use self::tables::certificates::CertificateRow;
pub(crate) use self::tables::credentials::failures::Failures;
pub(crate) use self::tables::credentials::tickets::{Purpose, Ticket};
pub(crate) use self::tables::oauth::logout_notices::LogoutNotice;
pub(crate) use self::tables::settings::{ServerState, Setting};
pub(crate) use self::tables::staging::Staging;
pub(crate) use self::transaction::Tx;
use crate::model::Metrics;

pub(crate) struct Store {
    pools: Pools,
    pub cache: Cache,
    /// This process's id in the table `nodes`.
    node: Uuid,
    follower: Follower,
    notices: Notices,
    /// While the change log cannot be read, requests fail at once instead of each waiting for its
    /// own timeout.
    is_down: AtomicBool,
    /// The settings that this process's keys depend on, as they were when it started.
    pub keyed_by: OnceLock<[(Setting<'static>, String); 2]>,
    pub metrics: Metrics,
}

/// Most writes happen one at a time anyway. With a connection of their own, those that queue do not
/// starve the reads.
enum Pools {
    Sqlite {
        readers: SqlitePool,
        writer: SqlitePool,
    },
    Postgres {
        readers: postgres::Pool,
        writer: postgres::Pool,
        /// For the writes that overlap: those under [`Lock::AccountOfSession`].
        refreshers: postgres::Pool,
    },
}

impl Store {
    /// Drop the connection before hashing, and before asking for another: the pools are small.
    pub async fn read(&self) -> Result<Conn> {
        if self.is_down() {
            return Err(Error::Down);
        }
        self.reader().await
    }

    /// Waits until no other write is under way in any process, so that a check and its write cannot
    /// be raced.
    pub async fn write(&self) -> Result<Tx<'_>> {
        if self.is_down() {
            return Err(Error::Down);
        }
        let mut tx = self.take_write_lock().await?;
        self.check_key(&mut tx).await?;
        Ok(tx)
    }

    /// Whether the last read of the change log failed.
    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    pub async fn close(&self) {
        self.stop_following().await;
        match &self.pools {
            Pools::Sqlite { readers, writer } => {
                readers.close().await;
                writer.close().await;
            }
            Pools::Postgres {
                readers,
                writer,
                refreshers,
            } => {
                refreshers.close().await;
                readers.close().await;
                writer.close().await;
            }
        }
    }

    /// A process that still has old keys after a rotation or a restore must neither seal nor trust
    /// anything with them.
    async fn check_key(&self, conn: &mut Conn) -> Result<()> {
        let Some(own) = self.keyed_by.get() else {
            return Ok(());
        };
        if !conn.has_both_settings(own).await? {
            return Err(Error::Rekeyed);
        }
        Ok(())
    }

    async fn reader(&self) -> Result<Conn> {
        match &self.pools {
            Pools::Sqlite { readers, .. } => {
                let conn = readers.acquire().await?;
                Ok(Conn::Sqlite(conn))
            }
            Pools::Postgres { readers, .. } => {
                let conn = readers.acquire().await?;
                Ok(Conn::Postgres(conn))
            }
        }
    }

    async fn writer(&self) -> Result<Conn> {
        match &self.pools {
            Pools::Sqlite { writer, .. } => {
                let conn = writer.acquire().await?;
                Ok(Conn::Sqlite(conn))
            }
            Pools::Postgres { writer, .. } => {
                let conn = writer.acquire().await?;
                Ok(Conn::Postgres(conn))
            }
        }
    }
}
