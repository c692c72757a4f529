//! The secret by which a reverse proxy shows that a verify request is its own, and not one of its
//! clients'.

use super::registry::Backends;
use crate::identity::{Error, Result};
use crate::model::{Digest, Secret};
use crate::store::Setting;

/// The purpose under which the secret is sealed.
pub(in crate::identity) const PROXY_SECRET: &str = "proxy secret";

impl Backends {
    /// Made at the first call. It outlives a change of the secret key, so that a proxy's config
    /// does too.
    pub async fn proxy_secret(&self) -> Result<Secret> {
        let mut tx = self.store.write().await?;
        if let Some(sealed) = tx.setting(Setting::ProxySecret).await? {
            return self
                .keyring
                .open(PROXY_SECRET, "", &sealed)
                .ok_or(Error::Unsealable);
        }
        let secret = Secret::generate();
        let sealed = self.keyring.seal(PROXY_SECRET, "", secret.expose());
        tx.set(Setting::ProxySecret, &sealed).await?;
        tx.set(Setting::ProxySecretDigest, &secret.digest().to_hex())
            .await?;
        tx.commit_without_waiting().await?;
        Ok(secret)
    }

    pub async fn is_proxy_secret(&self, presented: &str) -> Result<bool> {
        let state = self.store.state().await?;
        let digest = Digest::of(presented).to_hex();
        Ok(state.get(Setting::ProxySecretDigest) == Some(&digest))
    }
}
