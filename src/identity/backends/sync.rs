//! The background task that writes changes of accounts to the backends' rows.

use std::time::Duration;

use futures_util::future::join_all;

use super::backend::Backend;
use super::registry::Backends;
use crate::identity::Result;

/// The wait before another try, after a change could not be written.
const RETRY_AFTER: Duration = Duration::from_secs(3);

/// The shortest time between two rounds, however many changes there are.
const PAUSE: Duration = Duration::from_millis(100);

impl Backends {
    /// Writes each change of an account to its rows, whichever process made it. Runs until it is
    /// dropped.
    pub(in crate::identity) async fn follow_accounts(&self) {
        for backend in self.served() {
            // A failure is logged, which tells the operator before the first request does.
            let _ = backend.check().await;
        }
        loop {
            let backends = self.served();
            let pushes = backends.iter().map(|backend| self.push_changes(backend));
            let outcomes = join_all(pushes).await;
            // A backend that a reload removes must not be kept alive during the wait.
            drop(backends);
            let changed = self.store.cache.changed.notified();
            if outcomes.iter().all(Result::is_ok) {
                changed.await;
            } else {
                let _ = tokio::time::timeout(RETRY_AFTER, changed).await;
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn push_changes(&self, backend: &Backend) -> Result<()> {
        let store_name = backend.store_name();
        let outdated = self
            .store
            .read()
            .await?
            .outdated_backend_links(store_name)
            .await?;
        let mut outcome = Ok(());
        for account in outdated {
            let _guard = backend.row_lock.lock().await;
            backend.check().await?;
            // One row that cannot be written must not keep the others from being deactivated.
            let pushed = self.push_change(backend, account).await;
            outcome = outcome.and(pushed);
        }
        outcome
    }
}
