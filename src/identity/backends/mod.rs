//! Apps that keep users of their own. Each account gets a row in the app's store, and its requests get the short-lived
//! credential that the app expects for that row.

mod backend;
mod organizations;
mod proxy_secret;
mod rows;
mod user_store;

pub(crate) use backend::Backend;
pub(crate) use organizations::OrganizationIds;
pub(super) use organizations::pair_organizations;
pub(super) use proxy_secret::PROXY_SECRET;
pub(crate) use user_store::*;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use uuid::Uuid;

use super::secrets::keyring::Keyring;
use super::{Admin, Error, Result, names};
use crate::model::{Account, AuditEntry, BackendUser, Clock, Secret, Source};
use crate::store::{Setting, Store, Tx};

/// After a change could not be written.
const RETRY_AFTER: Duration = Duration::from_secs(3);

/// Between two looks for changes, however many there are.
const PAUSE: Duration = Duration::from_millis(100);
const DEACTIVATED: Error = Error::Forbidden(
    "Your user is deactivated in the app itself. An administrator can activate it with `doorward user link`.",
);

#[derive(Clone)]
pub(crate) struct Backends {
    store: Arc<Store>,
    clock: Arc<dyn Clock>,
    keyring: Arc<Keyring>,
    served: Arc<RwLock<Vec<Arc<Backend>>>>,
}

impl Backends {
    pub(super) fn new(store: Arc<Store>, clock: Arc<dyn Clock>, keyring: Arc<Keyring>) -> Self {
        Self {
            store,
            clock,
            keyring,
            served: Arc::default(),
        }
    }

    /// At start, and after a reload. An app whose store is found at another address keeps its links.
    pub async fn serve(&self, backends: Vec<Arc<Backend>>) -> Result<()> {
        for backend in &backends {
            let name = backend.users.name();
            let mut tx = self.store.write().await?;
            let setting = Setting::BackendStore(name.product(), &backend.app);
            if let Some(former) = tx.setting(setting).await?
                && backends
                    .iter()
                    .all(|other| other.users.name().as_str() != former)
                && !tx.has_backend_links(name.as_str()).await?
            {
                tx.move_backend_links(&former, name.as_str()).await?;
            }
            tx.set(setting, name.as_str()).await?;
            tx.commit().await?;
        }
        *self.served.write() = backends;
        self.store.cache.changed.notify_one();
        Ok(())
    }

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

    /// Gives the account the backend's user of its name, and returns that user's name.
    pub async fn link(&self, admin: &Admin, backend: &Backend, id: Uuid) -> Result<String> {
        admin.require_super()?;
        let _turn = backend.turn.lock().await;
        backend.check().await?;
        let account = self
            .store
            .read()
            .await?
            .account(id)
            .await?
            .ok_or(Error::NotFound("account"))?;
        let row = self.link_namesake(backend, &account).await?;
        backend.forget_credential(id);

        let source = Source {
            app: backend.app.clone(),
            ..Source::default()
        };
        let event = AuditEntry::new(
            self.clock.now(),
            "backend_user_linked",
            Some(&account),
            &source,
        );
        let actor = admin.account().map(|account| account.username.clone());
        let mut tx = self.store.write().await?;
        tx.audit(AuditEntry {
            actor,
            ..event.detail(&row.name)
        })
        .await?;
        tx.commit().await?;
        Ok(row.name)
    }

    /// Whether some backend has a user of this name, other than that of the account `own`. Ask before taking the write
    /// lock. A store that cannot be asked holds nobody up: a namesake's row is refused at its first use anyway.
    pub(super) async fn has_name(&self, name: &str, own: Option<Uuid>) -> Result<bool> {
        // As it would be stored. What is no name is refused later.
        let Ok(name) = names::username(name) else {
            return Ok(false);
        };
        for backend in self.served() {
            if backend.check().await.is_err() {
                continue;
            }
            let Ok(Some(row)) = backend.ask(backend.users.row_named(&name)).await else {
                continue;
            };
            let link = self
                .store
                .read()
                .await?
                .backend_link_of_row(backend.users.name().as_str(), &row.id)
                .await?;
            if link.is_none_or(|link| Some(link.written.account) != own) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Writes each change of an account to its rows, whichever process made it. Runs until it is dropped.
    pub(super) async fn follow_accounts(&self) {
        for backend in self.served() {
            // A failure is logged, which tells the operator before the first request does.
            let _ = backend.check().await;
        }
        loop {
            let pushes = self
                .served()
                .into_iter()
                .map(async |backend| self.push_changes(&backend).await);
            let outcomes = futures_util::future::join_all(pushes.collect::<Vec<_>>()).await;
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
        let outdated = self
            .store
            .read()
            .await?
            .outdated_backend_links(backend.users.name().as_str())
            .await?;
        let mut outcome = Ok(());
        for account in outdated {
            let _turn = backend.turn.lock().await;
            backend.check().await?;
            // One row that cannot be written must not keep the others from being deactivated.
            outcome = outcome.and(self.push_change(backend, account).await);
        }
        outcome
    }

    async fn new_credential(&self, backend: &Backend, asking: &Account) -> Result<Arc<Secret>> {
        let _turn = backend.turn.lock().await;
        if let Some(credential) = backend.cached_credential(asking, self.clock.now()) {
            return Ok(credential);
        }
        backend.check().await?;
        let (account, row) = self.current_row(backend, asking.id).await?;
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
        let credential = Arc::new(
            backend
                .ask(backend.users.credential(&row, &request))
                .await?,
        );
        backend.keep_credential(&account, credential.clone(), now);
        Ok(credential)
    }

    fn seed(&self, backend: &Backend, account: Uuid) -> Secret {
        self.keyring.mac(
            "backend",
            &format!("{} {account}", backend.users.name().product()),
        )
    }

    fn served(&self) -> Vec<Arc<Backend>> {
        self.served.read().clone()
    }
}

/// Notes where an import found the app's users, so that its links follow if the server finds them elsewhere.
pub(super) async fn note_imported_store(
    tx: &mut Tx<'_>,
    app: &str,
    name: &StoreName,
) -> Result<()> {
    let setting = Setting::BackendStore(name.product(), app);
    if tx.setting(setting).await?.is_none() {
        tx.set(setting, name.as_str()).await?;
    }
    Ok(())
}
