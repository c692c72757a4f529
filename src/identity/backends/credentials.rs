//! The short-lived credential with which an account's requests reach a backend.

use std::sync::Arc;

use super::backend::Backend;
use super::registry::Backends;
use super::user_store::{BackendError, CredentialRequest};
use crate::identity::{Error, Result};
use crate::model::{Account, BackendUser, Secret};

const DEACTIVATED: Error = Error::Forbidden(
    "Your user is deactivated in the app itself. An administrator can activate it with `doorward \
     user link`.",
);

impl Backends {
    /// The credential that the backend expects of this account. A warm call does no I/O.
    pub async fn credential(
        &self,
        backend: &Arc<Backend>,
        account: &Account,
    ) -> Result<Arc<Secret>> {
        if let Some(credential) = backend.cached_credential(account, self.clock.now()) {
            return Ok(credential);
        }
        let backends = self.clone();
        let backend = backend.clone();
        let account = account.clone();
        // A task of its own, so that a client that hangs up cannot leave a row without its link.
        let task = tokio::spawn(async move { backends.new_credential(&backend, &account).await });
        task.await
            .map_err(|_| BackendError::Down("the attempt broke off".into()))?
    }

    async fn new_credential(&self, backend: &Backend, requester: &Account) -> Result<Arc<Secret>> {
        let _guard = backend.row_lock.lock().await;
        if let Some(credential) = backend.cached_credential(requester, self.clock.now()) {
            return Ok(credential);
        }
        backend.check().await?;
        let (account, row) = self.current_row(backend, requester.id).await?;
        if !row.active {
            return Err(DEACTIVATED);
        }
        let now = self.clock.now();
        let seed = self.seed(backend, account.id);
        let request = CredentialRequest {
            user: &BackendUser::of(&account),
            now,
            seed: &seed,
        };
        let credential = backend
            .call(backend.users.credential(&row, &request))
            .await?;
        let credential = Arc::new(credential);
        backend.cache_credential(&account, credential.clone(), now);
        Ok(credential)
    }
}
