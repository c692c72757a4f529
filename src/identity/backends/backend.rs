//! One app's backend: its user store, and the credentials that were made for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use uuid::Uuid;

use super::user_store::{BackendError, BackendResult, UserStore};
use crate::model::{Account, Secret, Timestamp};

const CACHED_CREDENTIALS: usize = 4096;

/// Shorter than a credential's life, so that none runs out on its way to the backend.
const RENEW_AFTER: Duration = Duration::from_secs(180);

/// How long one call to the store may take.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

/// After the store has failed, requests get that failure for this long instead of each waiting for
/// its own.
const FAILURE_CACHED_FOR: Duration = Duration::from_secs(1);

/// An app's user store, with a cache of credentials and the store's latest failure.
pub(crate) struct Backend {
    pub(super) app: String,
    pub(super) users: Box<dyn UserStore>,
    /// Held while a row is read and written, so that two requests never make one user twice.
    pub(super) row_lock: tokio::sync::Mutex<()>,
    credentials: quick_cache::sync::Cache<Uuid, CachedCredential>,
    failure: Mutex<Option<(Instant, BackendError)>>,
}

#[derive(Clone)]
struct CachedCredential {
    credential: Arc<Secret>,
    revision: (i64, Timestamp),
    renew_at: Timestamp,
}

impl Backend {
    pub fn new(app: &str, users: Box<dyn UserStore>) -> Self {
        Self {
            app: app.to_owned(),
            users,
            row_lock: Default::default(),
            credentials: quick_cache::sync::Cache::new(CACHED_CREDENTIALS),
            failure: Mutex::default(),
        }
    }

    /// Whether the user store can be used now.
    pub async fn check(&self) -> BackendResult<()> {
        let failure = self.failure.lock().clone();
        if let Some((at, error @ BackendError::Down(_))) = failure
            && at.elapsed() < FAILURE_CACHED_FOR
        {
            return Err(error);
        }
        self.call(self.users.check()).await
    }

    /// Drops a credential that the backend has rejected. The next request gets a new one.
    pub fn forget_credential(&self, account: Uuid) {
        self.credentials.remove(&account);
    }

    /// The name under which the links to this backend's rows are stored.
    pub(super) fn store_name(&self) -> &str {
        self.users.name().as_str()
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

    pub(super) fn cache_credential(
        &self,
        account: &Account,
        credential: Arc<Secret>,
        now: Timestamp,
    ) {
        let cached = CachedCredential {
            credential,
            revision: account.revision(),
            renew_at: now + RENEW_AFTER,
        };
        self.credentials.insert(account.id, cached);
        if self.failure.lock().take().is_some() {
            tracing::info!(app = self.app, "the backend's user store can be used again");
        }
    }

    /// Runs one call to the store under a timeout, and records its failure.
    pub(super) async fn call<T>(
        &self,
        operation: impl Future<Output = BackendResult<T>>,
    ) -> BackendResult<T> {
        let result = match tokio::time::timeout(CALL_TIMEOUT, operation).await {
            Ok(result) => result,
            Err(_) => Err(BackendError::Down("it did not answer in time".into())),
        };
        match &result {
            Ok(_) | Err(BackendError::Refused(_)) => {}
            Err(error) => self.record_failure(error),
        }
        result
    }

    /// A failure is logged when it begins, not for each request.
    fn record_failure(&self, error: &BackendError) {
        let earlier = self.failure.lock().replace((Instant::now(), error.clone()));
        if earlier.is_none_or(|(_, earlier)| earlier != *error) {
            tracing::warn!(app = self.app, "the backend cannot be used: {error}");
        }
    }
}
