//! Making and changing accounts.

use super::{Error, Identity, Result, names};
use crate::model::{Account, PasswordRule, Role, Secret, Source};
use crate::store::{Purpose, Setting, Tx};

pub(crate) struct NewAccount {
    pub username: String,
    pub email: Option<String>,
    pub password: Secret,
    pub role: Role,
}

impl Identity {
    pub async fn add_account(&self, new: NewAccount) -> Result<Account> {
        let account = self.prepare(new).await?;
        let mut tx = self.store.write().await?;
        self.save(&mut tx, &account).await?;
        tx.audit(self.event("account_created", Some(&account), &Source::default())).await?;
        tx.commit().await?;
        Ok(account)
    }

    pub async fn all_accounts(&self) -> Result<Vec<Account>> {
        Ok(self.store.read().await?.all_accounts().await?)
    }

    pub async fn has_active_super_admin(&self) -> Result<bool> {
        Ok(self.store.read().await?.active_super_admins().await? > 0)
    }

    pub async fn set_password(&self, name: &str, password: &Secret) -> Result<()> {
        let hash = self.hash_new_password("password", password).await?;
        let (mut tx, mut account) = self.begin_with(name, "password_set").await?;
        account.password_hash = Some(hash);
        tx.clear_account_failures(account.id).await?;
        self.end_sessions(&mut tx, &mut account).await?;
        Ok(tx.commit().await?)
    }

    pub async fn set_disabled(&self, name: &str, disabled: bool) -> Result<()> {
        let (mut tx, mut account) = self.begin_with(name, if disabled { "disabled" } else { "enabled" }).await?;
        if std::mem::replace(&mut account.disabled, disabled) != disabled {
            self.end_sessions(&mut tx, &mut account).await?;
        }
        Ok(tx.commit().await?)
    }

    pub async fn unlock(&self, name: &str) -> Result<()> {
        let (mut tx, account) = self.begin_with(name, "unlocked").await?;
        tx.clear_account_failures(account.id).await?;
        Ok(tx.commit().await?)
    }

    pub async fn delete_account(&self, name: &str) -> Result<()> {
        let (mut tx, account) = self.begin_with(name, "account_deleted").await?;
        tx.delete_account(&account).await?;
        Ok(tx.commit().await?)
    }

    async fn begin_with(&self, name: &str, action: &str) -> Result<(Tx<'_>, Account)> {
        let mut tx = self.store.write().await?;
        let account = tx.account_named(name).await?.ok_or(Error::NotFound("account"))?;
        tx.audit(self.event(action, Some(&account), &Source::default())).await?;
        Ok((tx, account))
    }

    /// Checks the fields and hashes the password. Nothing is stored yet.
    pub(super) async fn prepare(&self, new: NewAccount) -> Result<Account> {
        let mut account = Account::new(&names::username(&new.username)?, self.now());
        account.email = new.email.as_deref().map(names::email).transpose()?;
        account.email_verified = account.email.is_some();
        account.role = new.role;
        account.password_hash = Some(self.hash_new_password("password", &new.password).await?);
        Ok(account)
    }

    /// Every new or changed account is stored through here.
    pub(super) async fn save(&self, tx: &mut Tx<'_>, account: &Account) -> Result<()> {
        names::ensure_free(tx, account).await?;
        tx.save_account(account).await?;
        if account.role == Role::SuperAdmin {
            tx.set(Setting::SetupDone, "true").await?;
            tx.void_tickets(Purpose::Setup, None).await?;
        }
        Ok(())
    }

    /// Voids all that was issued to the account so far, and saves it.
    async fn end_sessions(&self, tx: &mut Tx<'_>, account: &mut Account) -> Result<()> {
        account.token_version += 1;
        account.updated_at = self.now();
        tx.revoke_sessions(account.id).await?;
        self.save(tx, account).await
    }

    async fn hash_new_password(&self, field: &'static str, password: &Secret) -> Result<Secret> {
        if password.expose().chars().count() > PasswordRule::MAX_LENGTH {
            return Err(Error::invalid(
                field,
                format!("The password must be at most {} characters.", PasswordRule::MAX_LENGTH),
            ));
        }
        if !self.rule.allows(password) {
            return Err(Error::invalid(field, format!("The password must be {}.", self.rule.describe())));
        }
        self.hasher.hash(password).await
    }
}
