//! Checks an import's entries and makes accounts of them.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use uuid::Uuid;

use super::importer::Importer;
use super::repeats::source_keys;
use super::source::{Import, ImportedAccount};
use crate::config::AppConfig;
use crate::identity::accounts::writer::NewAccount;
use crate::identity::factors::codes::TOTP;
use crate::identity::secrets::foreign_hash::Foreign;
use crate::identity::{Error, Result, names};
use crate::model::{Account, MOST_TYPED_BYTES, Secret, name_key};

const MIN_TOTP_SECRET_BYTES: usize = 10;
const MAX_BACKUP_CODES: usize = 20;

/// An entry of the source, ready to be compared with what is here.
pub(super) struct Entry {
    pub new: ImportedAccount,
    /// Its location and name, by which it is reported.
    pub label: String,
    pub name_key: String,
    pub email_key: Option<String>,
    pub source_keys: Vec<String>,
    /// The account, or what is wrong with the entry, which does not matter if it is skipped.
    pub account: std::result::Result<Account, String>,
}

impl Importer {
    /// Takes the accounts out of `import`.
    pub(super) async fn check_entries(
        &self,
        import: &mut Import,
        app: &AppConfig,
    ) -> Result<Vec<Entry>> {
        let accounts = std::mem::take(&mut import.accounts);
        // Ids in order are appended to their indexes, which is quicker than inserting all over.
        let mut ids: Vec<_> = accounts.iter().map(|_| Uuid::new_v4()).collect();
        ids.sort_unstable();

        let mut entries = Vec::with_capacity(accounts.len());
        let mut seen = HashMap::new();
        for (new, id) in accounts.into_iter().zip(ids) {
            import.progress.checked.fetch_add(1, Relaxed);
            let label = format!("{}: {}", new.location, new.account.username.escape_debug());
            let key = name_key(&new.account.username);
            if let Some(earlier) = seen.insert(key.clone(), new.location.clone()) {
                import.problems.push(format!(
                    "{label}: {earlier} has the same name, and case does not tell names apart"
                ));
                continue;
            }
            let account = if new.shared {
                self.shared_account(&new, app).await
            } else {
                self.own_account(&new, id).await
            };
            let account = match account {
                Err(error) if error.is_outage() => return Err(error),
                checked => checked.map_err(|error| error.to_string()),
            };
            let email = account
                .as_ref()
                .ok()
                .and_then(|account| account.email.as_deref());
            let email_key = email.map(name_key);
            entries.push(Entry {
                source_keys: source_keys(&new, import.store.as_ref(), app),
                name_key: key,
                email_key,
                label,
                account,
                new,
            });
        }
        Ok(entries)
    }

    async fn own_account(&self, new: &ImportedAccount, id: Uuid) -> Result<Account> {
        let fields = NewAccount {
            email: new.account.email.clone(),
            full_name: new.account.full_name.clone(),
            groups: new.account.groups.clone(),
            ..NewAccount::new(&new.account.username, None)
        };
        let account = self.account_writer.prepare(fields).await?;
        self.with_credentials(Account { id, ..account }, new).await
    }

    async fn shared_account(&self, new: &ImportedAccount, app: &AppConfig) -> Result<Account> {
        // Its name depends on what is here.
        let mut tx = self.store.write().await?;
        let account = self.shared_passwords.new_account(&mut tx, app).await?;
        drop(tx);
        self.with_credentials(account, new).await
    }

    async fn with_credentials(
        &self,
        mut account: Account,
        new: &ImportedAccount,
    ) -> Result<Account> {
        account.id = new.id.unwrap_or(account.id);
        account.email_verified &= new.email_verified;
        let language = new.language.as_deref().unwrap_or_default();
        if let Some(language) = names::label("language", language, 10)? {
            account.language = language;
        }
        account.disabled = new.disabled;
        account.totp_step = new.totp_step;
        account.password_hash = self.password_hash(new).await?;
        if let Some(secret) = &new.totp_secret {
            let secret = normalize_totp_secret(secret)?;
            check_backup_hashes(&new.backup_hashes)?;
            account.totp_secret = Some(self.keyring.seal(TOTP, account.id, secret.expose()));
            let backup_codes = self.codes.seal_backup_hashes(&account, &new.backup_hashes);
            account.backup_codes = Some(backup_codes);
        }
        Ok(account)
    }

    async fn password_hash(&self, new: &ImportedAccount) -> Result<Option<Secret>> {
        if let Some(password) = &new.plain_password {
            if !(1..=MOST_TYPED_BYTES).contains(&password.expose().len()) {
                return Err(Error::Impossible("its password is empty or too long"));
            }
            let hash = self.account_writer.passwords.hasher.hash(password).await?;
            return Ok(Some(hash));
        }
        if let Some(hash) = &new.password_hash {
            Foreign::parse(hash.expose()).map_err(Error::Impossible)?;
        }
        Ok(new.password_hash.clone())
    }
}

fn normalize_totp_secret(secret: &Secret) -> Result<Secret> {
    let base32 = secret.expose().replace([' ', '='], "").to_ascii_uppercase();
    let secret = Secret::from(base32);
    let decoded = totp_rs::Secret::try_from_base32(secret.expose());
    if !decoded.is_ok_and(|bytes| bytes.as_bytes().len() >= MIN_TOTP_SECRET_BYTES) {
        return Err(Error::Impossible(
            "its TOTP secret cannot be read, and it must not lose its second factor",
        ));
    }
    Ok(secret)
}

fn check_backup_hashes(hashes: &[String]) -> Result<()> {
    if hashes.len() > MAX_BACKUP_CODES || hashes.iter().any(|hash| Foreign::parse(hash).is_err()) {
        return Err(Error::Impossible("its backup codes cannot be read"));
    }
    Ok(())
}
