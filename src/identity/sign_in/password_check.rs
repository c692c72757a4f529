//! Checks a typed password: hashes it outside the write lock, then reads the account again under
//! the lock.

use std::sync::Arc;

use super::devices::Devices;
use crate::identity::Result;
use crate::identity::secrets::hashing::{Hasher, Priority, Verdict};
use crate::model::{Account, Secret};
use crate::store::{Store, Tx};

/// Compares a typed password with an account's hash.
pub(crate) struct PasswordCheck {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) hasher: Arc<Hasher>,
    pub(in crate::identity) devices: Arc<Devices>,
}

/// The result of a password check, with the write lock that keeps it true.
pub(crate) struct Checked<'t> {
    pub tx: Tx<'t>,
    /// The account as it stands under the lock.
    pub account: Option<Account>,
    pub matches: bool,
}

impl PasswordCheck {
    pub async fn check(
        &self,
        found: Option<Account>,
        password: &Secret,
        device: Option<&str>,
    ) -> Result<Checked<'_>> {
        let verdict = self.verify(found.as_ref(), password, device).await?;
        self.lock_account(found, verdict).await
    }

    pub async fn verify(
        &self,
        found: Option<&Account>,
        password: &Secret,
        device: Option<&str>,
    ) -> Result<Verdict> {
        let is_known_device = found
            .zip(device)
            .is_some_and(|(account, mark)| self.devices.known_device(account, mark).is_some());
        let priority = if is_known_device {
            Priority::KnownDevice
        } else {
            Priority::Normal
        };
        let stored = found.and_then(|account| account.password_hash.as_ref());
        self.hasher.verify(password, stored, priority).await
    }

    /// After the hash, takes the write lock and reads the account again. The password matches only
    /// if nothing was revoked between.
    pub async fn lock_account(
        &self,
        found: Option<Account>,
        verdict: Verdict,
    ) -> Result<Checked<'_>> {
        let mut tx = self.store.write().await?;
        let Some(found) = found else {
            return Ok(Checked {
                tx,
                account: None,
                matches: false,
            });
        };
        let mut account = tx.account(found.id).await?;
        let mut matches = false;
        if let Some(account) = &mut account
            && account.token_version == found.token_version
            && let Verdict::Right(upgraded_hash) = verdict
        {
            matches = true;
            if upgraded_hash.is_some() {
                account.password_hash = upgraded_hash;
                tx.save_account(account).await?;
            }
        }
        Ok(Checked {
            tx,
            account,
            matches,
        })
    }
}
