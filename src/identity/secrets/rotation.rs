//! Replaces the secret key. All that is sealed under the old one is sealed anew, in one
//! transaction.

use std::path::Path;
use std::sync::Arc;

use uuid::Uuid;

use super::key_file;
use super::keyring::{self, CERTIFICATE_SECRET, Keyring};
use crate::config::Config;
use crate::identity::apps::signing_key::APP_KEY;
use crate::identity::apps::stored::APP_SECRETS;
use crate::identity::audit::Audit;
use crate::identity::backends::PROXY_SECRET;
use crate::identity::clients::registry::CLIENT_SECRET;
use crate::identity::clients::signing_keys::SIGNING_KEYS;
use crate::identity::factors::codes::{BACKUP_CODES, TOTP};
use crate::identity::providers::lookup::PROVIDER;
use crate::identity::{Error, Result};
use crate::model::{Secret, Source};
use crate::store::{Purpose, Setting, Store, Tx};

const KEY_FILE_UNWANTED: &str =
    "the key is in the data folder, where a new one is generated; leave --new-key-file out";
const KEY_FILE_NEEDED: &str = "secret_key comes from the settings; \
    put the new one in a file, and name that with --new-key-file";

/// Replaces the secret key.
pub(crate) struct KeyRotation {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
}

impl KeyRotation {
    /// Without a file that holds the new key, one is generated into the data folder.
    pub async fn rotate(
        &self,
        config: &Config,
        new_key_file: Option<&Path>,
    ) -> std::result::Result<(), Box<dyn std::error::Error>> {
        let path = config.key_path();
        let is_in_data_folder = config.secret_key.is_none();
        let key = match new_key_file {
            Some(_) if is_in_data_folder => return Err(KEY_FILE_UNWANTED.into()),
            Some(file) => key_file::trimmed(&key_file::read(file)?),
            None if is_in_data_folder => {
                let next = key_file::next_key_path(&path);
                key_file::generate(&next)?;
                key_file::read(&next)?
            }
            None => return Err(KEY_FILE_NEEDED.into()),
        };
        if config.secret_key.as_ref().map(key_file::trimmed).as_ref() == Some(&key) {
            return Err("that is the key that is in use".into());
        }
        self.reseal_store(&key).await?;
        key_file::finish_rotation(&path, Some(&keyring::fingerprint(&key)))?;
        Ok(())
    }

    async fn reseal_store(&self, key: &Secret) -> Result<()> {
        let new = Keyring::new(key, &Secret::default());
        let mut tx = self.store.write().await?;
        self.reseal_accounts(&mut tx, &new).await?;
        self.reseal_providers(&mut tx, &new).await?;
        self.reseal_clients(&mut tx, &new).await?;
        self.reseal_apps(&mut tx, &new).await?;
        self.reseal_certificates(&mut tx, &new).await?;
        self.reseal_settings(&mut tx, &new).await?;
        // What is half done rests on the old key, and must be begun again.
        for purpose in [Purpose::Enrolment, Purpose::Sso, Purpose::SecondStep] {
            tx.void_tickets(purpose, None).await?;
        }
        tx.revoke_all_grants().await?;
        tx.set(Setting::KeyFingerprint, &keyring::fingerprint(key))
            .await?;
        let event = self
            .audit
            .event("secret_key_rotated", None, &Source::default());
        tx.audit(event).await?;
        Ok(tx.commit().await?)
    }

    async fn reseal_accounts(&self, tx: &mut Tx<'_>, new: &Keyring) -> Result<()> {
        let mut after = Uuid::nil();
        loop {
            let batch = tx.accounts_with_secrets(after).await?;
            let Some(last) = batch.last() else {
                return Ok(());
            };
            after = last.id;
            for mut account in batch {
                if let Some(sealed) = &mut account.totp_secret {
                    *sealed = self.reseal(new, TOTP, account.id, sealed)?;
                }
                if let Some(sealed) = &mut account.backup_codes {
                    *sealed = self.reseal(new, BACKUP_CODES, account.id, sealed)?;
                }
                tx.save_account(&account).await?;
            }
        }
    }

    async fn reseal_providers(&self, tx: &mut Tx<'_>, new: &Keyring) -> Result<()> {
        for mut provider in tx.providers(None).await? {
            provider.secrets = self.reseal(new, PROVIDER, provider.id, &provider.secrets)?;
            tx.save_provider(&provider).await?;
        }
        Ok(())
    }

    async fn reseal_clients(&self, tx: &mut Tx<'_>, new: &Keyring) -> Result<()> {
        for stored in tx.clients().await? {
            let id = &stored.client.id;
            if let Some(sealed) = &stored.secret {
                let resealed = self.reseal(new, CLIENT_SECRET, id, sealed)?;
                tx.set_client_secret(id, &resealed).await?;
            }
        }
        Ok(())
    }

    async fn reseal_apps(&self, tx: &mut Tx<'_>, new: &Keyring) -> Result<()> {
        for app in tx.apps().await? {
            if let Some(sealed) = &app.secrets {
                let resealed = self.reseal(new, APP_SECRETS, &app.name, sealed)?;
                tx.set_app_secrets(&app.name, &resealed).await?;
            }
        }
        Ok(())
    }

    async fn reseal_certificates(&self, tx: &mut Tx<'_>, new: &Keyring) -> Result<()> {
        for (name, sealed) in tx.certificate_secrets().await? {
            let resealed = self.reseal(new, CERTIFICATE_SECRET, &name, &sealed)?;
            tx.put_certificate_secret(&name, &resealed).await?;
        }
        Ok(())
    }

    async fn reseal_settings(&self, tx: &mut Tx<'_>, new: &Keyring) -> Result<()> {
        let state = tx.state().await?;
        for (app, sealed) in state.signing_keys() {
            let resealed = self.reseal(new, APP_KEY, app, sealed)?;
            tx.set(Setting::SigningKey(app), &resealed).await?;
        }
        if let Some(sealed) = state.get(Setting::TokenKeys) {
            let resealed = self.reseal(new, SIGNING_KEYS, "", sealed)?;
            tx.set(Setting::TokenKeys, &resealed).await?;
        }
        if let Some(sealed) = tx.setting(Setting::ProxySecret).await? {
            let resealed = self.reseal(new, PROXY_SECRET, "", &sealed)?;
            tx.set(Setting::ProxySecret, &resealed).await?;
        }
        Ok(())
    }

    /// Opens a secret with the current key, and seals it with the new one.
    fn reseal(
        &self,
        new: &Keyring,
        purpose: &str,
        owner: impl ToString,
        sealed: &str,
    ) -> Result<String> {
        let owner = owner.to_string();
        let text = self
            .keyring
            .open(purpose, &owner, sealed)
            .ok_or(Error::Unsealable)?;
        Ok(new.seal(purpose, &owner, text.expose()))
    }
}
