//! What can go wrong in a store that is open.

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Sql(#[from] sqlx::Error),
    #[error("the database did not answer in time")]
    Timeout,
    #[error("the database is known to be down")]
    Down,
    #[error("the server is a standby, or read-only; database_url must lead to the primary")]
    Standby,
    #[error(
        "a pooler shares server connections among its clients (transaction pooling), which would \
         mix up their queries; set PgBouncer's pool_mode = session, or connect directly"
    )]
    SharedSession,
    #[error(
        "the PostgreSQL server's certificate is X.509 version 1, which cannot be used; \
         issue it again with a subjectAltName"
    )]
    OldCertificate,
    #[error("{0}")]
    TlsFile(String),
    #[error("a backup was restored, or the secret key was rotated; restart, with the new key")]
    Rekeyed,
    #[error("Redis: {0}")]
    Redis(#[from] redis::RedisError),
    #[error("the database holds a value that cannot be read in column {0}")]
    Unreadable(String),
    #[error("another write has changed what this one relied on")]
    Conflict,
}

/// PostgreSQL's codes.
const DEADLOCK: &str = "40P01";
const LOCK_NOT_AVAILABLE: &str = "55P03";

impl Error {
    /// Whether the database has undone the transaction, because another held a lock that it needed.
    pub fn is_contention(&self) -> bool {
        let Self::Sql(sqlx::Error::Database(error)) = self else {
            return false;
        };
        matches!(error.code().as_deref(), Some(DEADLOCK | LOCK_NOT_AVAILABLE))
    }

    /// Whether work that began without the write lock has met another write.
    pub fn is_conflict(&self) -> bool {
        match self {
            Self::Conflict => true,
            Self::Sql(sqlx::Error::Database(error)) => {
                error.is_unique_violation() || error.code().is_some_and(|code| code == DEADLOCK)
            }
            _ => false,
        }
    }
}

pub(super) type Result<T> = std::result::Result<T, Error>;
