//! The codes of a second factor: those of an authenticator app, and backup codes.

use std::sync::Arc;

use uuid::Uuid;

use crate::identity::secrets::hashing::Hasher;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{Account, AuthMethod, Clock, Digest, Secret, random};
use crate::store::{Purpose, Tx};

// The purposes for which the keyring seals these secrets.
pub(in crate::identity) const TOTP: &str = "totp";
pub(in crate::identity) const BACKUP_CODES: &str = "backup codes";

/// The prefix of the backup code hashes that were not imported.
const OWN_HASH: &str = "sha256:";

/// A typed code, ready to be spent.
pub(in crate::identity) enum Code {
    Totp(String),
    /// The hash that the account would hold for it.
    Backup(String),
}

/// Checks and spends TOTP codes and backup codes.
pub(crate) struct Codes {
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) hasher: Arc<Hasher>,
}

impl Codes {
    pub fn backup_codes_left(&self, account: &Account) -> Result<usize> {
        Ok(self.backup_hashes(account)?.len())
    }

    pub(in crate::identity) fn replace_backup_codes(&self, account: &mut Account) -> Vec<Secret> {
        let (codes, sealed) = self.new_backup_codes(account);
        account.backup_codes = Some(sealed);
        codes
    }

    /// Does the slow part of checking a code, before the write lock is taken.
    pub(in crate::identity) async fn read_code(
        &self,
        account: &Account,
        typed: &str,
    ) -> Result<Code> {
        let code = Secret::from(normalize_code(typed));
        if code.expose().len() <= 6 {
            return Ok(Code::Totp(code.expose().into()));
        }
        for hash in self.backup_hashes(account)? {
            let is_imported = !hash.starts_with(OWN_HASH);
            if is_imported && self.hasher.matches(&code, &hash).await? {
                return Ok(Code::Backup(hash));
            }
        }
        Ok(Code::Backup(own_hash(code.expose())))
    }

    /// If the code is right, changes the account so that it cannot work again.
    pub(in crate::identity) fn spend_code(
        &self,
        account: &mut Account,
        code: &Code,
    ) -> Result<bool> {
        match code {
            Code::Totp(digits) => self.spend_totp_code(account, digits),
            Code::Backup(hash) => self.spend_backup_code(account, hash),
        }
    }

    fn spend_totp_code(&self, account: &mut Account, digits: &str) -> Result<bool> {
        let Some(sealed) = &account.totp_secret else {
            return Ok(false);
        };
        let base32 = self
            .keyring
            .open(TOTP, account.id, sealed)
            .ok_or(Error::Unsealable)?;
        let secret =
            totp_rs::Secret::try_from_base32(base32.expose()).map_err(|_| Error::Unsealable)?;
        let totp = totp_rs::Builder::new()
            .with_secret(secret)
            .with_skew(1)
            .build_noncompliant();

        let is_six_digits = digits.len() == 6 && digits.bytes().all(|byte| byte.is_ascii_digit());
        let now = self.clock.now().seconds().unsigned_abs();
        let Some(step) = totp.check(digits, now) else {
            return Ok(false);
        };
        let step = step as i64;
        if !is_six_digits || step <= account.totp_step {
            return Ok(false);
        }
        account.totp_step = step;
        Ok(true)
    }

    fn spend_backup_code(&self, account: &mut Account, hash: &str) -> Result<bool> {
        let mut hashes = self.backup_hashes(account)?;
        let Some(index) = hashes.iter().position(|held| held == hash) else {
            return Ok(false);
        };
        hashes.remove(index);
        account.backup_codes = Some(self.seal_backup_hashes(account, &hashes));
        Ok(true)
    }

    /// Ten codes of 40 bits, and what the account keeps of them.
    pub(in crate::identity) fn new_backup_codes(&self, account: &Account) -> (Vec<Secret>, String) {
        let codes: Vec<Secret> = (0..10).map(|_| random_backup_code()).collect();
        let hashes: Vec<_> = codes.iter().map(|code| own_hash(code.expose())).collect();
        (codes, self.seal_backup_hashes(account, &hashes))
    }

    pub(in crate::identity) fn seal_backup_hashes(
        &self,
        account: &Account,
        hashes: &[String],
    ) -> String {
        self.keyring
            .seal(BACKUP_CODES, account.id, &hashes.join("\n"))
    }

    fn backup_hashes(&self, account: &Account) -> Result<Vec<String>> {
        let Some(sealed) = &account.backup_codes else {
            return Ok(Vec::new());
        };
        let list = self
            .keyring
            .open(BACKUP_CODES, account.id, sealed)
            .ok_or(Error::Unsealable)?;
        Ok(list.expose().lines().map(str::to_owned).collect())
    }
}

/// Authenticators show `012 345`, and people copy backup codes in any case.
pub(super) fn normalize_code(typed: &str) -> String {
    typed
        .chars()
        .filter(|c| !c.is_whitespace() && *c != '-')
        .collect::<String>()
        .to_ascii_uppercase()
}

/// Marks a session as having passed a second factor.
pub(in crate::identity) async fn count_as_two_factors(
    tx: &mut Tx<'_>,
    session: Option<Uuid>,
    method: AuthMethod,
) -> Result<()> {
    if let Some(mut session) = tx.session(session.unwrap_or_default()).await? {
        session.two_factor = true;
        if !session.methods.contains(&method) {
            session.methods.push(method);
        }
        tx.save_renewal(&session).await?;
    }
    Ok(())
}

pub(in crate::identity) async fn erase_second_factors(
    tx: &mut Tx<'_>,
    account: &mut Account,
) -> Result<()> {
    account.totp_secret = None;
    account.backup_codes = None;
    account.has_passkey = false;
    tx.delete_passkeys(account.id, None).await?;
    tx.void_tickets(Purpose::Enrolment, Some(account.id))
        .await?;
    Ok(())
}

fn own_hash(code: &str) -> String {
    format!("{OWN_HASH}{}", Digest::of(code).to_hex())
}

fn random_backup_code() -> Secret {
    const UNMISTAKABLE: &[u8; 32] = b"ABCDEFGHJKLMNPQRSTUVWXYZ23456789";
    let code: String = random::<8>()
        .iter()
        .map(|byte| char::from(UNMISTAKABLE[usize::from(byte % 32)]))
        .collect();
    code.into()
}
