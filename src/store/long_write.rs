//! A write gives up after some seconds without the lock, since the database may hang. A huge
//! import, or one on a slow disk, may need that long to publish its rows. It says so first, and
//! other writes then outwait it.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::{Result, Setting, Store, Tx};

/// Also bounds the harm of an announcement whose process was killed.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A failure that comes sooner is not from waiting for the lock.
const MOMENT: Duration = Duration::from_secs(1);

impl Store {
    /// Awaits `work`, for which other writes wait longer than usual.
    pub async fn as_long_write<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let mut tx = self.write().await?;
        tx.set(Setting::LongWrite, "true").await?;
        tx.commit().await?;

        let outcome = work.await;
        // The work may be stored by now, and must not be reported as failed.
        let _ = self.end_long_write().await;
        Ok(outcome)
    }

    pub(super) async fn take_write_lock(&self) -> Result<Tx<'_>> {
        let first_try = Instant::now();
        loop {
            let this_try = Instant::now();
            let error = match self.try_write_lock().await {
                Ok(tx) => return Ok(tx),
                Err(error) => error,
            };
            let may_wait = this_try.elapsed() > MOMENT && first_try.elapsed() < LONGEST_WAIT;
            if !may_wait || !self.is_long_write_announced().await {
                return Err(error);
            }
        }
    }

    async fn try_write_lock(&self) -> Result<Tx<'_>> {
        let conn = self.writer().await?;
        Tx::begin(conn, self).await
    }

    async fn is_long_write_announced(&self) -> bool {
        let state = timeout(MOMENT, self.state()).await;
        matches!(state, Ok(Ok(state)) if state.get(Setting::LongWrite).is_some())
    }

    async fn end_long_write(&self) -> Result<()> {
        let mut tx = self.write().await?;
        tx.unset(Setting::LongWrite).await?;
        tx.commit_without_waiting().await
    }
}
