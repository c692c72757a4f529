//! Hashes outside the write lock, then reads the account again under it.

use std::sync::Arc;

use super::devices::Devices;
use crate::identity::Result;
use crate::identity::secrets::hashing::{Hasher, Verdict};
use crate::model::{Account, Secret};
use crate::store::{Store, Tx};

/// Compares a typed password with an account's hash.
pub(crate) struct PasswordCheck {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) hasher: Arc<Hasher>,
    pub(in crate::identity) devices: Arc<Devices>,
}

impl PasswordCheck {
    pub async fn check(
        &self,
        found: Option<Account>,
        password: &Secret,
        device: Option<&str>,
    ) -> Result<(Tx<'_>, Option<Account>, bool)> {
        let verdict = self.verify(found.as_ref(), password, device).await?;
        self.lock_account(found, verdict).await
    }

    pub async fn verify(
        &self,
        found: Option<&Account>,
        password: &Secret,
        device: Option<&str>,
    ) -> Result<Verdict> {
        let is_known = found
            .zip(device)
            .is_some_and(|(found, mark)| self.devices.known_device(found, mark).is_some());
        self.hasher
            .verify(
                password,
                found.and_then(|found| found.password_hash.as_ref()),
                is_known,
            )
            .await
    }

    /// After the hash, takes the write lock and reads the account again. It matches only if nothing was revoked between.
    pub async fn lock_account(
        &self,
        found: Option<Account>,
        verdict: Verdict,
    ) -> Result<(Tx<'_>, Option<Account>, bool)> {
        let mut tx = self.store.write().await?;
        let Some(found) = found else {
            return Ok((tx, None, false));
        };
        match (tx.account(found.id).await?, verdict) {
            (Some(mut account), Verdict::Right(upgrade))
                if account.token_version == found.token_version =>
            {
                if upgrade.is_some() {
                    account.password_hash = upgrade;
                    tx.save_account(&account).await?;
                }
                Ok((tx, Some(account), true))
            }
            (account, _) => Ok((tx, account, false)),
        }
    }
}
