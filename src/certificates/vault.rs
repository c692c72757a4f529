//! Keeps private keys in the store, sealed under the secret key.

use std::sync::Arc;

use crate::model::{Clock, Secret};
use crate::store::{self, Store, Tx};

/// Seals with the secret key, which this module does not hold. What is sealed for one owner opens
/// for no other.
pub(crate) trait Sealer: Send + Sync {
    fn seal_for(&self, owner: &str, text: &str) -> String;

    fn open_for(&self, owner: &str, sealed: &str) -> Option<Secret>;
}

/// Named secrets, which all nodes share.
#[derive(Clone)]
pub(crate) struct Vault {
    pub store: Arc<Store>,
    pub clock: Arc<dyn Clock>,
    pub sealer: Arc<dyn Sealer>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("the secret key does not open the stored secret {0:?}")]
    Unsealable(String),
}

impl Vault {
    pub async fn secret(&self, name: &str) -> Result<Option<Secret>, Error> {
        let mut conn = self.store.read().await?;
        let sealed = conn.certificate_secret(name).await?;
        sealed.map(|sealed| self.open(name, &sealed)).transpose()
    }

    /// Stores `text` unless another node was first. Returns the secret that counts.
    pub async fn secret_or(&self, name: &str, text: &str) -> Result<Secret, Error> {
        let mut tx = self.store.write().await?;
        if let Some(sealed) = tx.certificate_secret(name).await? {
            return self.open(name, &sealed);
        }
        self.put(&mut tx, name, text).await?;
        tx.commit().await?;
        Ok(text.into())
    }

    pub async fn replace_secret(&self, name: &str, text: &str) -> Result<(), Error> {
        let mut tx = self.store.write().await?;
        self.put(&mut tx, name, text).await?;
        Ok(tx.commit().await?)
    }

    pub(super) async fn put(
        &self,
        tx: &mut Tx<'_>,
        name: &str,
        text: &str,
    ) -> Result<(), store::Error> {
        let sealed = self.sealer.seal_for(name, text);
        tx.put_certificate_secret(name, &sealed).await
    }

    fn open(&self, name: &str, sealed: &str) -> Result<Secret, Error> {
        let opened = self.sealer.open_for(name, sealed);
        opened.ok_or_else(|| Error::Unsealable(name.into()))
    }
}
