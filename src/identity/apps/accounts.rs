//! The accounts that an app keeps by itself.

use std::sync::Arc;

use super::switch::{AppManager, AppSwitch};
use crate::identity::accounts::usernames::Usernames;
use crate::identity::accounts::writer::{AccountWriter, Ends};
use crate::identity::backends::Backends;
use crate::identity::organizations::organization_of;
use crate::identity::transactions::Transactions;
use crate::identity::{Error, Me, NewAccount, Result};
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
    /// The manager's own, and those confined to the app.
    pub async fn list(&self, manager: &AppManager<'_>) -> Result<Vec<Account>> {
        let own = manager
            .by
            .as_ref()
            .map(Me::account)
            .filter(|own| own.confined_to.is_none())
            .cloned();
        Ok(own
            .into_iter()
            .chain(
                self.store
                    .read()
                    .await?
                    .accounts_confined_to(&manager.app.name)
                    .await?,
            )
            .collect())
    }

    /// The first account of a server also switches the app's sign-in on.
    pub async fn add(
        &self,
        manager: &AppManager<'_>,
        name: &str,
        password: Secret,
    ) -> Result<Account> {
        if manager.by.as_ref().is_some_and(|me| me.account().shared) {
            return Err(Error::Forbidden(
                "A shared password cannot make accounts, since they would outlast it.",
            ));
        }
        let mut account = self
            .account_writer
            .prepare(NewAccount {
                confined_to: Some(manager.app.name.clone()),
                ..NewAccount::new(name, Some(password))
            })
            .await?;
        let is_a_backends = self.backends.has_name(name, None).await?;
        let mut tx = self.transactions.begin_by(manager.by.as_ref()).await?;
        if !manager.is_admin()
            && (is_a_backends
                || !self
                    .usernames
                    .may_choose(&mut tx, &account.username, None)
                    .await?)
        {
            return Err(Error::Taken("username"));
        }
        if !tx.has_accounts().await? {
            tx.unset(Setting::Open(&manager.app.name)).await?;
        }
        account.organization =
            Some(organization_of(&mut tx, manager.app.organization.as_deref()).await?);
        self.account_writer.save(&mut tx, &mut account).await?;
        self.app_switch
            .commit_at(tx, manager, "account_created", Some(&account))
            .await
            .map(|()| account)
    }

    pub async fn set_disabled(
        &self,
        manager: &AppManager<'_>,
        name: &str,
        disabled: bool,
    ) -> Result<Account> {
        let (mut tx, mut account) = self
            .begin_on(
                manager,
                name,
                disabled.then_some("Cannot disable the last active user"),
            )
            .await?;
        if std::mem::replace(&mut account.disabled, disabled) != disabled {
            self.account_writer
                .end_sessions(&mut tx, &mut account, Ends::Sessions, None)
                .await?;
        }
        self.app_switch
            .commit_at(
                tx,
                manager,
                if disabled { "disabled" } else { "enabled" },
                Some(&account),
            )
            .await
            .map(|()| account)
    }

    pub async fn delete(&self, manager: &AppManager<'_>, name: &str) -> Result<()> {
        let (mut tx, account) = self
            .begin_on(manager, name, Some("Cannot delete the last active user"))
            .await?;
        if manager
            .by
            .as_ref()
            .is_some_and(|me| me.account().id == account.id)
        {
            return Err(Error::Impossible("You cannot delete your own account."));
        }
        tx.delete_account(&account).await?;
        self.app_switch
            .commit_at(tx, manager, "account_deleted", Some(&account))
            .await
    }

    /// `last` is the refusal if no other active account could open the app.
    async fn begin_on(
        &self,
        manager: &AppManager<'_>,
        name: &str,
        last: Option<&'static str>,
    ) -> Result<(Tx<'_>, Account)> {
        let (mut tx, app) = (
            self.transactions.begin_by(manager.by.as_ref()).await?,
            manager.app,
        );
        let account = tx
            .account_named(name)
            .await?
            .ok_or(Error::NotFound("user"))?;
        let organization = organization_of(&mut tx, app.organization.as_deref()).await?;
        if let Some(last) = last.filter(|_| !account.disabled)
            && !tx
                .another_can_open(&app.name, organization, account.id)
                .await?
        {
            return Err(Error::Impossible(last));
        }
        match account.confined_to.as_ref() {
            Some(own) if *own == app.name => Ok((tx, account)),
            _ if manager
                .by
                .as_ref()
                .is_some_and(|me| me.account().id == account.id) =>
            {
                Err(Error::Impossible(
                    "You cannot change your own account here.",
                ))
            }
            _ => Err(Error::Forbidden(
                "That account is not this app's own. Change it in Doorward.",
            )),
        }
    }
}
