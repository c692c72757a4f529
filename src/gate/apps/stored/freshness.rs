//! Keeps a request from being decided by apps that the store has since changed.
//!
//! The apps are built from the store, so they are trusted as the cache is: until anything may have
//! changed, and while the change log is being read. Otherwise a request has them read again first.

use std::time::{Duration, Instant};

use tokio::time::timeout;

use crate::gate::{App, Gate};
use crate::identity::{Error, Result};

/// A store that hangs must not hold up the public paths of declared apps for long.
const PATIENCE: Duration = Duration::from_secs(2);
/// After a failure, requests do not try again for this long. The background task still does.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Whether the apps in force were the store's when a request arrived.
#[derive(Clone, Copy)]
pub(crate) enum Freshness {
    Confirmed,
    Unknown,
}

impl Freshness {
    /// A declared app has its rules from the settings, so it needs no confirming.
    pub fn require_for(self, app: &App) -> Result<()> {
        match self {
            Self::Unknown if app.config.is_stored => Err(Error::store_down()),
            _ => Ok(()),
        }
    }
}

impl Gate {
    /// Comes before a request's app is looked up. It does no I/O unless there was a change.
    pub async fn confirm_apps(&self) -> Freshness {
        if self.identity.stored_apps.are_in_force() {
            return Freshness::Confirmed;
        }
        // Boxed, so that the future of a warm check stays small.
        Box::pin(self.catch_up()).await
    }

    async fn catch_up(&self) -> Freshness {
        let failed_at = *self.catch_up_failed_at.lock();
        let has_just_failed = failed_at.is_some_and(|at| at.elapsed() < RETRY_PAUSE);
        if has_just_failed || self.identity.stored_apps.is_store_down() {
            return Freshness::Unknown;
        }
        if let Ok(Ok(())) = timeout(PATIENCE, self.follow_store()).await {
            return Freshness::Confirmed;
        }
        *self.catch_up_failed_at.lock() = Some(Instant::now());
        Freshness::Unknown
    }
}
