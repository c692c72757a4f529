//! The accounts that an app keeps by itself.

use std::sync::Arc;

use super::switch::{AppManager, AppSwitch};
use crate::identity::accounts::suspension;
use crate::identity::accounts::usernames::Usernames;
use crate::identity::accounts::writer::{AccountWriter, Revoke};
use crate::identity::backends::Backends;
use crate::identity::organizations::organization_of;
use crate::identity::transactions::Transactions;
use crate::identity::{Error, NewAccount, Result};
use crate::model::{Account, Secret};
use crate::store::{Setting, Store, Tx};

/// Keeps the accounts that are confined to one app.
pub(crate) struct AppAccounts {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) backends: Backends,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) usernames: Arc<Usernames>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
    pub(in crate::identity) app_switch: Arc<AppSwitch>,
}

impl AppAccounts {
    /// The manager's own account, and the accounts that are confined to the app.
    pub async fn list(&self, manager: &AppManager<'_>) -> Result<Vec<Account>> {
        let mut accounts = Vec::new();
        if let Some(own) = manager.account()
            && own.confined_to.is_none()
        {
            accounts.push(own.clone());
        }
        let mut conn = self.store.read().await?;
        let confined = conn.accounts_confined_to(&manager.app.name).await?;
        accounts.extend(confined);
        Ok(accounts)
    }

    /// The account gets its maker's end date. The first account of a server also switches the app's
    /// sign-in on.
    pub async fn add(
        &self,
        manager: &AppManager<'_>,
        name: &str,
        password: Secret,
    ) -> Result<Account> {
        if manager.account().is_some_and(|own| own.shared) {
            return Err(Error::Forbidden(
                "A shared password cannot make accounts, since they would outlast it.",
            ));
        }
        let app = manager.app;
        let new = NewAccount {
            confined_to: Some(app.name.clone()),
            expires_at: manager.account().and_then(|own| own.expires_at),
            ..NewAccount::new(name, Some(password))
        };
        let mut account = self.account_writer.prepare(new).await?;
        let is_backend_name = self.backends.has_name(name, None).await?;
        let mut tx = self
            .transactions
            .begin_as_caller(manager.by.as_ref())
            .await?;
        if !manager.is_admin() {
            let username = &account.username;
            let is_available =
                !is_backend_name && self.usernames.may_choose(&mut tx, username, None).await?;
            if !is_available {
                return Err(Error::Taken("username"));
            }
        }
        if !tx.has_accounts().await? {
            tx.unset(Setting::Open(&app.name)).await?;
        }
        let organization = organization_of(&mut tx, app.organization.as_deref()).await?;
        account.organization = Some(organization);
        self.account_writer.save(&mut tx, &mut account).await?;
        self.app_switch
            .commit_at(tx, manager, "account_created", Some(&account))
            .await?;
        Ok(account)
    }

    pub async fn set_disabled(
        &self,
        manager: &AppManager<'_>,
        name: &str,
        disabled: bool,
    ) -> Result<Account> {
        let refusal_if_last = disabled.then_some("Cannot disable the last active user");
        let (mut tx, mut account) = self.begin_on(manager, name, refusal_if_last).await?;
        let was_suspended = suspension::unmark(&mut tx, account.id).await?;
        if was_suspended || account.disabled != disabled {
            account.disabled = disabled;
            self.account_writer
                .end_sessions(&mut tx, &mut account, Revoke::Sessions, None)
                .await?;
        }
        let action = if disabled { "disabled" } else { "enabled" };
        self.app_switch
            .commit_at(tx, manager, action, Some(&account))
            .await?;
        Ok(account)
    }

    pub async fn delete(&self, manager: &AppManager<'_>, name: &str) -> Result<()> {
        let refusal_if_last = Some("Cannot delete the last active user");
        let (mut tx, account) = self.begin_on(manager, name, refusal_if_last).await?;
        if manager.is(&account) {
            return Err(Error::Impossible("You cannot delete your own account."));
        }
        tx.delete_account(&account).await?;
        self.app_switch
            .commit_at(tx, manager, "account_deleted", Some(&account))
            .await
    }

    /// Takes the write lock, and the named account if it is the app's own. `refusal_if_last` is the
    /// error for when no other active account could open the app.
    async fn begin_on(
        &self,
        manager: &AppManager<'_>,
        name: &str,
        refusal_if_last: Option<&'static str>,
    ) -> Result<(Tx<'_>, Account)> {
        let app = manager.app;
        let mut tx = self
            .transactions
            .begin_as_caller(manager.by.as_ref())
            .await?;
        let account = tx
            .account_named(name)
            .await?
            .ok_or(Error::NotFound("user"))?;
        let organization = organization_of(&mut tx, app.organization.as_deref()).await?;
        if let Some(refusal) = refusal_if_last
            && !account.disabled
            && !tx
                .another_can_open(&app.name, organization, account.id)
                .await?
        {
            return Err(Error::Impossible(refusal));
        }
        if account.confined_to.as_ref() == Some(&app.name) {
            return Ok((tx, account));
        }
        if manager.is(&account) {
            return Err(Error::Impossible(
                "You cannot change your own account here.",
            ));
        }
        Err(Error::Forbidden(
            "That account is not this app's own. Change it in Doorward.",
        ))
    }
}
