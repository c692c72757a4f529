//! What can go wrong in a store that is open.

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

pub(super) type Result<T> = std::result::Result<T, Error>;
