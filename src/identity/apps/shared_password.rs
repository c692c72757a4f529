//! An app with one password and no usernames.

use std::sync::Arc;
use std::time::Duration;

use super::switch::{AppManager, AppSwitch};
use crate::config::AppConfig;
use crate::identity::accounts::passwords::Passwords;
use crate::identity::accounts::setup::Setup;
use crate::identity::accounts::usernames::Usernames;
use crate::identity::accounts::writer::{AccountWriter, Revoke};
use crate::identity::audit::Audit;
use crate::identity::factors::codes::erase_second_factors;
use crate::identity::organizations::organization_of;
use crate::identity::sign_in::address_limit::AddressLimits;
use crate::identity::sign_in::attempt::Proven;
use crate::identity::sign_in::password::PasswordSignIn;
use crate::identity::transactions::Transactions;
use crate::identity::{Attempt, Error, Me, Result, SetupProof, Step};
use crate::model::{Account, AuthMethod, Clock, MINUTE, Secret, Source, Switch};
use crate::store::{Conn, Setting, Store, Tx};

/// Keeps the one password that all of an app's users share.
pub(crate) struct SharedPasswords {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) passwords: Arc<Passwords>,
    pub(in crate::identity) usernames: Arc<Usernames>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
    pub(in crate::identity) sign_in: Arc<PasswordSignIn>,
    pub(in crate::identity) setup: Arc<Setup>,
    pub(in crate::identity) app_switch: Arc<AppSwitch>,
}

impl SharedPasswords {
    /// The account that holds the app's one password, while it has one.
    pub async fn account(&self, app: &str) -> Result<Option<Account>> {
        let account = self.store.read().await?.shared_account(app).await?;
        Ok(account.filter(|account| account.password_hash.is_some()))
    }

    /// The session lifetime that was saved for the app.
    pub async fn session_life(&self, app: &str) -> Result<Option<Duration>> {
        let state = self.store.state().await?;
        let saved = state.get(Setting::Minutes(app));
        let minutes = saved.and_then(|minutes| minutes.parse::<u32>().ok());
        Ok(minutes.map(|minutes| MINUTE * minutes))
    }

    /// Existing sessions keep their expiry.
    pub async fn set_session_life(&self, manager: &AppManager<'_>, life: Duration) -> Result<()> {
        let minutes = life.as_secs() / 60;
        let mut tx = self
            .transactions
            .begin_as_caller(manager.by.as_ref())
            .await?;
        tx.set(Setting::Minutes(&manager.app.name), &minutes.to_string())
            .await?;
        self.app_switch
            .commit_at(tx, manager, "session_life_changed", None)
            .await
    }

    /// Closes an app that an earlier release left open although it has a password. Runs at start.
    pub async fn enforce(&self, app: &str) -> Result<()> {
        let mut tx = self.store.write().await?;
        if let Some(account) = tx.shared_account(app).await? {
            self.account_writer.close_app_of(&mut tx, &account).await?;
        }
        Ok(tx.commit_without_waiting().await?)
    }

    pub async fn sign_in(&self, attempt: &Attempt, password: &Secret) -> Result<Step> {
        self.address_limits
            .throttle(attempt.door.limit, &attempt.source)
            .await?;
        let account = self
            .account(&attempt.source.app)
            .await?
            .ok_or(Error::NotFound("password"))?;
        self.sign_in
            .as_account(attempt, "", Some(account), password)
            .await
    }

    /// Sets the password of an app that has none, for a local caller or the holder of a setup
    /// token.
    pub async fn set(
        &self,
        app: &AppConfig,
        proof: &SetupProof,
        password: &Secret,
        source: &Source,
    ) -> Result<Proven> {
        // Refuse before paying for a hash. The check is repeated under the write lock.
        let mut conn = self.store.read().await?;
        self.may_set(&mut conn, app, proof).await?;
        drop(conn);
        let hash = self.passwords.hash_new("password", password).await?;
        let mut tx = self.store.write().await?;
        let mut account = match self.may_set(&mut tx, app, proof).await? {
            Some(account) => account,
            None => self.new_account(&mut tx, app).await?,
        };
        // While Doorward's own setup is open, its link must go on working.
        let token = self.setup.find_token(&mut tx, proof).await;
        let is_setup_done = tx.setting(Setting::SetupDone).await?.is_some();
        if is_setup_done && let Ok(token) = token {
            tx.spend_ticket(token).await?;
        }
        account.password_hash = Some(hash);
        self.account_writer.save(&mut tx, &mut account).await?;
        let event = self.audit.event("password_set", Some(&account), source);
        tx.audit(event).await?;
        tx.commit().await?;
        Ok(Proven {
            account,
            methods: vec![AuthMethod::Password],
        })
    }

    /// Erases the password and the second factor, and opens the app to all.
    pub async fn remove(&self, me: &Me) -> Result<()> {
        me.require_confirmed()?;
        me.require_no_end_date()?;
        let (mut tx, mut account) = self.transactions.begin_as_self(me).await?;
        if !account.shared {
            return Err(Error::WrongDoor);
        }
        let app = account.confined_to.clone().ok_or(Error::WrongDoor)?;
        account.password_hash = None;
        erase_second_factors(&mut tx, &mut account).await?;
        self.account_writer
            .end_sessions(&mut tx, &mut account, Revoke::SessionsAndKeys, None)
            .await?;
        tx.set(Setting::Open(&app), Switch::Off.as_str()).await?;
        self.transactions
            .commit_as(tx, me, "auth_switched_off", &account)
            .await
    }

    pub(in crate::identity) async fn new_account(
        &self,
        tx: &mut Tx<'_>,
        app: &AppConfig,
    ) -> Result<Account> {
        let name = self
            .usernames
            .free_name(tx, app.shared_account_name())
            .await?;
        let organization = organization_of(tx, app.organization.as_deref()).await?;
        Ok(Account {
            shared: true,
            confined_to: Some(app.name.clone()),
            organization: Some(organization),
            ..Account::new(&name, self.clock.now())
        })
    }

    /// Refuses unless the password may be set. Returns the app's shared account, if it has one.
    async fn may_set(
        &self,
        conn: &mut Conn,
        app: &AppConfig,
        proof: &SetupProof,
    ) -> Result<Option<Account>> {
        let account = conn.shared_account(&app.name).await?;
        let has_password = account
            .as_ref()
            .is_some_and(|account| account.password_hash.is_some());
        if has_password {
            return Err(Error::SetupClosed);
        }
        if !proof.local {
            self.setup.find_token(conn, proof).await?;
        }
        Ok(account)
    }
}
