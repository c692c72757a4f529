//! One app's backend: its user store, and the credentials that were made for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use uuid::Uuid;

use super::{BackendError, BackendResult, UserStore};
use crate::model::{Account, Secret, Timestamp};

const CACHED_CREDENTIALS: usize = 4096;

/// Shorter than a credential's life, so that none runs out on its way to the backend.
const RENEW_AFTER: Duration = Duration::from_secs(180);

/// How long one call to the store may take.
const PATIENCE: Duration = Duration::from_secs(5);

/// After the store has failed, requests get that failure for this long instead of each waiting for its own.
const FAILURE_HOLDS_FOR: Duration = Duration::from_secs(1);

pub(crate) struct Backend {
    pub(super) app: String,
    pub(super) users: Box<dyn UserStore>,
    /// Held while a row is read and written, so that two requests never make one user twice.
    pub(super) turn: tokio::sync::Mutex<()>,
    credentials: quick_cache::sync::Cache<Uuid, Cached>,
    failure: Mutex<Option<(Instant, BackendError)>>,
}

#[derive(Clone)]
struct Cached {
    credential: Arc<Secret>,
    revision: (i64, Timestamp),
    renew_at: Timestamp,
}

impl Backend {
    pub fn new(app: &str, users: Box<dyn UserStore>) -> Self {
        Self {
            app: app.to_owned(),
            users,
            turn: Default::default(),
            credentials: quick_cache::sync::Cache::new(CACHED_CREDENTIALS),
            failure: Mutex::default(),
        }
    }

    /// Whether its store can be used now.
    pub async fn check(&self) -> BackendResult<()> {
        let failure = self.failure.lock().clone();
        if let Some((at, error @ BackendError::Down(_))) = failure
            && at.elapsed() < FAILURE_HOLDS_FOR
        {
            return Err(error);
        }
        self.ask(self.users.check()).await
    }

    /// For a credential that the backend has turned down. The next request gets a new one.
    pub fn forget_credential(&self, account: Uuid) {
        self.credentials.remove(&account);
    }

    pub(super) fn cached_credential(
        &self,
        account: &Account,
        now: Timestamp,
    ) -> Option<Arc<Secret>> {
        let cached = self.credentials.get(&account.id)?;
        let is_current = cached.revision == account.revision() && now < cached.renew_at;
        is_current.then_some(cached.credential)
    }

    pub(super) fn keep_credential(
        &self,
        account: &Account,
        credential: Arc<Secret>,
        now: Timestamp,
    ) {
        let cached = Cached {
            credential,
            revision: account.revision(),
            renew_at: now + RENEW_AFTER,
        };
        self.credentials.insert(account.id, cached);
        if self.failure.lock().take().is_some() {
            tracing::info!(app = self.app, "the backend's user store can be used again");
        }
    }

    /// Bounds one call to the store. A failure is logged when it begins, not for each request.
    pub(super) async fn ask<T>(
        &self,
        call: impl Future<Output = BackendResult<T>>,
    ) -> BackendResult<T> {
        let too_slow = |_| Err(BackendError::Down("it did not answer in time".into()));
        let answer = tokio::time::timeout(PATIENCE, call)
            .await
            .unwrap_or_else(too_slow);
        match &answer {
            Ok(_) | Err(BackendError::Refused(_)) => {}
            Err(error) => {
                let earlier = self.failure.lock().replace((Instant::now(), error.clone()));
                if earlier.is_none_or(|(_, earlier)| earlier != *error) {
                    tracing::warn!(app = self.app, "the backend cannot be used: {error}");
                }
            }
        }
        answer
    }
}
