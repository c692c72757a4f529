//! The backends that are being served, and where each app's user store was last found.

use std::sync::Arc;

use parking_lot::RwLock;
use uuid::Uuid;

use super::backend::Backend;
use super::user_store::StoreName;
use crate::identity::Result;
use crate::identity::secrets::keyring::Keyring;
use crate::model::{Clock, Secret};
use crate::store::{Setting, Store, Tx};

/// The backends of all apps. Clones share one list.
#[derive(Clone)]
pub(crate) struct Backends {
    pub(super) store: Arc<Store>,
    pub(super) clock: Arc<dyn Clock>,
    pub(super) keyring: Arc<Keyring>,
    served: Arc<RwLock<Vec<Arc<Backend>>>>,
}

impl Backends {
    pub(in crate::identity) fn new(
        store: Arc<Store>,
        clock: Arc<dyn Clock>,
        keyring: Arc<Keyring>,
    ) -> Self {
        Self {
            store,
            clock,
            keyring,
            served: Arc::default(),
        }
    }

    /// Sets the backends, at start and after a reload. An app whose store is found at another
    /// address keeps its links.
    pub async fn serve(&self, backends: Vec<Arc<Backend>>) -> Result<()> {
        for backend in &backends {
            self.record_store_name(backend, &backends).await?;
        }
        *self.served.write() = backends;
        self.store.cache.changed.notify_one();
        Ok(())
    }

    /// If the app's store had another name, which no backend uses now, its links are moved over.
    async fn record_store_name(&self, backend: &Backend, all: &[Arc<Backend>]) -> Result<()> {
        let name = backend.users.name();
        let mut tx = self.store.write().await?;
        let setting = Setting::BackendStore(name.product(), &backend.app);
        if let Some(former) = tx.setting(setting).await?
            && all.iter().all(|other| other.store_name() != former)
            && !tx.has_backend_links(name.as_str()).await?
        {
            tx.move_backend_links(&former, name.as_str()).await?;
        }
        tx.set(setting, name.as_str()).await?;
        Ok(tx.commit_without_waiting().await?)
    }

    /// The secret from which a dialect derives the account's opaque tokens.
    pub(super) fn seed(&self, backend: &Backend, account: Uuid) -> Secret {
        let product = backend.users.name().product();
        self.keyring.mac("backend", &format!("{product} {account}"))
    }

    pub(super) fn served(&self) -> Vec<Arc<Backend>> {
        self.served.read().clone()
    }
}

/// Notes where an import found the app's users, so that its links follow if the server finds them
/// elsewhere.
pub(in crate::identity) async fn note_imported_store(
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
