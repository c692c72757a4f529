//! Replaces the secret key. All that is sealed under the old one is sealed anew, in one transaction.

use std::path::Path;
use std::sync::Arc;

use super::key_file;
use super::keyring::{self, Keyring};
use crate::config::Config;
use crate::identity::apps::signing_key::APP_KEY;
use crate::identity::audit::Audit;
use crate::identity::backends::PROXY_SECRET;
use crate::identity::factors::codes::{BACKUP_CODES, TOTP};
use crate::identity::providers::lookup::PROVIDER;
use crate::identity::{Error, Result};
use crate::model::{Secret, Source};
use crate::store::{Purpose, Setting, Store};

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
        let (path, is_in_folder) = (config.key_path(), config.secret_key.is_none());
        let next = key_file::next_key_path(&path);
        let key =
            match new_key_file {
                Some(file) if !is_in_folder => key_file::read(file)?,
                None if is_in_folder => key_file::generate(&next).and_then(|()| key_file::read(&next))?,
                Some(_) => {
                    return Err(
                        "the key is in the data folder, where a new one is generated; leave --new-key-file out".into(),
                    );
                }
                None => return Err(
                    "secret_key comes from the settings; put the new one in a file, and name that with --new-key-file"
                        .into(),
                ),
            };
        if config.secret_key.as_ref() == Some(&key) {
            return Err("that is the key that is in use".into());
        }
        self.reseal(&key).await?;
        Ok(key_file::finish_rotation(
            &path,
            Some(&keyring::fingerprint(&key)),
        )?)
    }

    async fn reseal(&self, key: &Secret) -> Result<()> {
        let new = Keyring::new(key, &Secret::default());
        let again = |purpose, owner: &dyn ToString, sealed: &str| {
            let text = self
                .keyring
                .open(purpose, owner.to_string(), sealed)
                .ok_or(Error::Unsealable)?;
            Result::Ok(new.seal(purpose, owner.to_string(), text.expose()))
        };
        let mut tx = self.store.write().await?;
        let mut after = uuid::Uuid::nil();
        loop {
            let batch = tx.accounts_with_secrets(after).await?;
            let Some(last) = batch.last() else { break };
            after = last.id;
            for mut account in batch {
                account.totp_secret = account
                    .totp_secret
                    .map(|sealed| again(TOTP, &account.id, &sealed))
                    .transpose()?;
                account.backup_codes = account
                    .backup_codes
                    .map(|sealed| again(BACKUP_CODES, &account.id, &sealed))
                    .transpose()?;
                tx.save_account(&account).await?;
            }
        }
        for mut provider in tx.providers(None).await? {
            provider.secrets = again(PROVIDER, &provider.id, &provider.secrets)?;
            tx.save_provider(&provider).await?;
        }
        for (app, sealed) in tx.state().await?.signing_keys() {
            tx.set(Setting::SigningKey(app), &again(APP_KEY, &app, sealed)?)
                .await?;
        }
        if let Some(sealed) = tx.setting(Setting::ProxySecret).await? {
            tx.set(Setting::ProxySecret, &again(PROXY_SECRET, &"", &sealed)?)
                .await?;
        }
        for half_done in [Purpose::Enrolment, Purpose::Sso, Purpose::SecondStep] {
            tx.void_tickets(half_done, None).await?;
        }
        tx.set(Setting::KeyFingerprint, &keyring::fingerprint(key))
            .await?;
        tx.audit(
            self.audit
                .event("secret_key_rotated", None, &Source::default()),
        )
        .await?;
        Ok(tx.commit().await?)
    }
}
