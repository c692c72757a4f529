//! What an app may do by itself: keep accounts that are confined to it, and switch its own sign-in off and on.
//! None of it reaches another app, or an account that can open one.

use std::time::Duration;

use crate::config::{AppConfig, Config};
use crate::identity::accounts::writer::Ends;
use crate::identity::organizations::organization_of;
use crate::identity::sign_in::password::Proven;
use crate::identity::{Admin, Attempt, Door, Error, Identity, Me, NewAccount, OpenError, Result, SetupProof, Step};
use crate::model::{Account, AuditEntry, MINUTE, Secret, Source};
use crate::store::{Conn, Setting, Store, Tx};

crate::model::named_enum! {
    /// Why an app's sign-in is off.
    Switch {
        Off = "off",
        /// Until the first `super_admin` is made.
        Skipped = "skipped",
    }
}

/// Proof that the caller may manage one app's own accounts and its switch.
pub(crate) struct Steward<'a> {
    app: &'a AppConfig,
    /// Nobody, for a local caller while sign-in is off.
    by: Option<Me>,
    source: Source,
}

impl Steward<'_> {
    fn is_admin(&self) -> bool {
        self.by.clone().is_some_and(|me| Admin::new(me, None).is_ok())
    }
}

impl Identity {
    pub async fn switch(&self, app: &str) -> Result<Option<Switch>> {
        Ok(self.store.state().await?.get(Setting::Open(app)).and_then(|why| why.parse().ok()))
    }

    /// Whether the app's sign-in is off. It creates and changes nothing.
    pub async fn inspect_switch(config: &Config, app: &str) -> std::result::Result<bool, OpenError> {
        if !Store::may_exist(config) {
            return Ok(false);
        }
        let (store, fingerprint) = Store::connect(config).await?;
        let switch = match fingerprint {
            Some(_) => store.read().await?.setting(Setting::Open(app)).await?,
            None => None,
        };
        store.close().await;
        Ok(switch.is_some())
    }

    /// An admin, an account that is confined to the app or, while its sign-in is off, a local caller.
    pub async fn steward<'a>(
        &self,
        app: &'a AppConfig,
        caller: Result<Me>,
        local: bool,
        source: Source,
    ) -> Result<Steward<'a>> {
        let mut steward = Steward { app, by: None, source };
        let refusal = match caller {
            Ok(me) => {
                let (is_own, counts_in) = (
                    me.account().confined_to.is_some(),
                    me.caller().belongs_to(&app.name, app.organization.as_deref()),
                );
                steward.by = Some(me);
                if counts_in && (is_own || steward.is_admin()) {
                    return Ok(steward);
                }
                Error::Forbidden("This takes an administrator, or one of this app's own users.")
            }
            Err(error) => error,
        };
        if local && !refusal.is_outage() && (self.switch(&app.name).await?.is_some() || self.is_fresh().await?) {
            return Ok(Steward { by: None, ..steward });
        }
        Err(refusal)
    }

    pub async fn switch_off(&self, steward: &Steward<'_>) -> Result<()> {
        let mut tx = self.begin_by(steward.by.as_ref()).await?;
        // Being local opens nothing that is not open already.
        if steward.by.is_some() {
            tx.set(Setting::Open(&steward.app.name), Switch::Off.as_str()).await?;
        }
        self.commit_at(tx, steward, "auth_switched_off", None).await
    }

    /// Anyone may close an open app, once somebody could sign in to it.
    pub async fn switch_on(&self, source: &Source) -> Result<()> {
        let mut tx = self.store.write().await?;
        if !tx.has_accounts().await? {
            return Err(Error::Impossible("No users exist - create a user first"));
        }
        if tx.setting(Setting::Open(&source.app)).await?.is_some() {
            tx.unset(Setting::Open(&source.app)).await?;
            tx.audit(self.event("auth_switched_on", None, source)).await?;
        }
        Ok(tx.commit().await?)
    }

    pub async fn skip_setup(&self, proof: &SetupProof, source: &Source) -> Result<()> {
        self.may_set_up_first_user(proof).await?;
        let mut tx = self.store.write().await?;
        self.check_setup(&mut tx, proof).await?;
        tx.set(Setting::Open(&source.app), Switch::Skipped.as_str()).await?;
        tx.audit(self.event("auth_switched_off", None, source)).await?;
        Ok(tx.commit().await?)
    }

    /// The steward's own, and those confined to the app.
    pub async fn app_accounts(&self, steward: &Steward<'_>) -> Result<Vec<Account>> {
        let own = steward.by.as_ref().map(Me::account).filter(|own| own.confined_to.is_none()).cloned();
        Ok(own.into_iter().chain(self.store.read().await?.accounts_confined_to(&steward.app.name).await?).collect())
    }

    /// The first account of a server also switches the app's sign-in on.
    pub async fn add_app_account(&self, steward: &Steward<'_>, name: &str, password: Secret) -> Result<Account> {
        if steward.by.as_ref().is_some_and(|me| me.account().shared) {
            return Err(Error::Forbidden("A shared password cannot make accounts, since they would outlast it."));
        }
        let mut account = self
            .prepare(NewAccount {
                confined_to: Some(steward.app.name.clone()),
                ..NewAccount::new(name, Some(password))
            })
            .await?;
        let is_a_backends = self.backends.has_name(name, None).await?;
        let mut tx = self.begin_by(steward.by.as_ref()).await?;
        if !steward.is_admin() && (is_a_backends || !self.may_choose(&mut tx, &account.username, None).await?) {
            return Err(Error::Taken("username"));
        }
        if !tx.has_accounts().await? {
            tx.unset(Setting::Open(&steward.app.name)).await?;
        }
        account.organization = Some(organization_of(&mut tx, steward.app.organization.as_deref()).await?);
        self.save(&mut tx, &mut account).await?;
        self.commit_at(tx, steward, "account_created", Some(&account)).await.map(|()| account)
    }

    pub async fn set_app_account_disabled(&self, steward: &Steward<'_>, name: &str, disabled: bool) -> Result<Account> {
        let (mut tx, mut account) =
            self.begin_on(steward, name, disabled.then_some("Cannot disable the last active user")).await?;
        if std::mem::replace(&mut account.disabled, disabled) != disabled {
            self.end_sessions(&mut tx, &mut account, Ends::Sessions, None).await?;
        }
        self.commit_at(tx, steward, if disabled { "disabled" } else { "enabled" }, Some(&account))
            .await
            .map(|()| account)
    }

    pub async fn delete_app_account(&self, steward: &Steward<'_>, name: &str) -> Result<()> {
        let (mut tx, account) = self.begin_on(steward, name, Some("Cannot delete the last active user")).await?;
        if steward.by.as_ref().is_some_and(|me| me.account().id == account.id) {
            return Err(Error::Impossible("You cannot delete your own account."));
        }
        tx.delete_account(&account).await?;
        self.commit_at(tx, steward, "account_deleted", Some(&account)).await
    }

    /// The account that holds the app's one password, while it has one.
    pub async fn shared_account(&self, app: &str) -> Result<Option<Account>> {
        Ok(self.store.read().await?.shared_account(app).await?.filter(|account| account.password_hash.is_some()))
    }

    /// The way in by the app's one password, with the session life that was saved for it.
    pub async fn shared_door(&self, app: &str) -> Result<Door> {
        let state = self.store.state().await?;
        let minutes = state.get(Setting::Minutes(app)).and_then(|minutes| minutes.parse::<u32>().ok());
        let lifetime = minutes.map_or(Door::CODEX_LB.lifetime, |minutes| MINUTE * minutes);
        Ok(Door { lifetime, ..Door::CODEX_LB })
    }

    /// Sessions that exist keep their end.
    pub async fn set_shared_session_life(&self, steward: &Steward<'_>, life: Duration) -> Result<()> {
        let minutes = life.as_secs() / 60;
        let mut tx = self.begin_by(steward.by.as_ref()).await?;
        tx.set(Setting::Minutes(&steward.app.name), &minutes.to_string()).await?;
        self.commit_at(tx, steward, "session_life_changed", None).await
    }

    /// At start, for a database in which an earlier release left an app open although it has a password.
    pub async fn enforce_shared_password(&self, app: &str) -> Result<()> {
        let mut tx = self.store.write().await?;
        if let Some(account) = tx.shared_account(app).await? {
            self.close_app_of(&mut tx, &account).await?;
        }
        Ok(tx.commit().await?)
    }

    /// An app that has a shared password never stands open, whichever way the password was set.
    pub(in crate::identity) async fn close_app_of(&self, tx: &mut Tx<'_>, account: &Account) -> Result<()> {
        let holds_password = account.shared && account.password_hash.is_some();
        let Some(app) = account.confined_to.as_ref().filter(|_| holds_password) else { return Ok(()) };
        if tx.setting(Setting::Open(app)).await?.is_some() {
            tx.unset(Setting::Open(app)).await?;
            let source = Source { app: app.clone(), ..Source::default() };
            tx.audit(self.event("auth_switched_on", None, &source)).await?;
        }
        Ok(())
    }

    pub async fn sign_in_shared(&self, attempt: &Attempt, password: &Secret) -> Result<Step> {
        self.knock(attempt.door.limit, &attempt.source).await?;
        let account = self.shared_account(&attempt.source.app).await?.ok_or(Error::NotFound("password"))?;
        self.sign_in_as(attempt, "", Some(account), password).await
    }

    /// Takes a local caller or a setup token, and an app that has no password.
    pub async fn set_shared_password(
        &self,
        app: &AppConfig,
        proof: &SetupProof,
        password: &Secret,
        source: &Source,
    ) -> Result<Proven> {
        self.may_set_shared(&mut self.store.read().await?, app, proof).await?;
        let hash = self.hash_new_password("password", password).await?;
        let mut tx = self.store.write().await?;
        let mut account = match self.may_set_shared(&mut tx, app, proof).await? {
            Some(account) => account,
            None => self.new_shared_account(&mut tx, app).await?,
        };
        // While Doorward's own setup is open, its link must go on working.
        if let (Ok(token), Some(_)) = (self.setup_token(&mut tx, proof).await, tx.setting(Setting::SetupDone).await?) {
            tx.spend_ticket(token).await?;
        }
        account.password_hash = Some(hash);
        self.save(&mut tx, &mut account).await?;
        tx.audit(self.event("password_set", Some(&account), source)).await?;
        tx.commit().await?;
        Ok(Proven { account, two_factor: false })
    }

    /// Erases the password and the second factor, and opens the app to all.
    pub async fn remove_shared_password(&self, me: &Me) -> Result<()> {
        me.require_confirmed()?;
        let (mut tx, mut account) = self.begin_as(me).await?;
        let app = account.confined_to.clone().filter(|_| account.shared).ok_or(Error::WrongDoor)?;
        account.password_hash = None;
        self.erase_second_factors(&mut tx, &mut account).await?;
        self.end_sessions(&mut tx, &mut account, Ends::SessionsAndKeys, None).await?;
        tx.set(Setting::Open(&app), Switch::Off.as_str()).await?;
        self.commit_as(tx, me, "auth_switched_off", &account).await
    }

    pub(in crate::identity) async fn new_shared_account(&self, tx: &mut Tx<'_>, app: &AppConfig) -> Result<Account> {
        let name = self.free_name(tx, shared_name(app)).await?;
        let organization = Some(organization_of(tx, app.organization.as_deref()).await?);
        Ok(Account {
            shared: true,
            confined_to: Some(app.name.clone()),
            organization,
            ..Account::new(&name, self.now())
        })
    }

    async fn may_set_shared(&self, conn: &mut Conn, app: &AppConfig, proof: &SetupProof) -> Result<Option<Account>> {
        let account = conn.shared_account(&app.name).await?;
        if account.as_ref().is_some_and(|account| account.password_hash.is_some()) {
            return Err(Error::SetupClosed);
        }
        if !proof.local {
            self.setup_token(conn, proof).await?;
        }
        Ok(account)
    }

    /// `last` is the refusal if no other active account could open the app.
    async fn begin_on(
        &self,
        steward: &Steward<'_>,
        name: &str,
        last: Option<&'static str>,
    ) -> Result<(Tx<'_>, Account)> {
        let (mut tx, app) = (self.begin_by(steward.by.as_ref()).await?, steward.app);
        let account = tx.account_named(name).await?.ok_or(Error::NotFound("user"))?;
        let organization = organization_of(&mut tx, app.organization.as_deref()).await?;
        if let Some(last) = last.filter(|_| !account.disabled)
            && !tx.another_can_open(&app.name, organization, account.id).await?
        {
            return Err(Error::Impossible(last));
        }
        match account.confined_to.as_ref() {
            Some(own) if *own == app.name => Ok((tx, account)),
            _ if steward.by.as_ref().is_some_and(|me| me.account().id == account.id) => {
                Err(Error::Impossible("You cannot change your own account here."))
            }
            _ => Err(Error::Forbidden("That account is not this app's own. Change it in Doorward.")),
        }
    }

    async fn commit_at(
        &self,
        mut tx: Tx<'_>,
        steward: &Steward<'_>,
        action: &str,
        account: Option<&Account>,
    ) -> Result<()> {
        let actor = steward.by.as_ref().map(|me| me.account().username.clone());
        tx.audit(AuditEntry { actor, ..self.event(action, account, &steward.source) }).await?;
        Ok(tx.commit().await?)
    }
}

/// What the account that holds the app's one password is called, if that name is free.
pub(in crate::identity) fn shared_name(app: &AppConfig) -> &str {
    if app.name == "default" { "codex-lb" } else { &app.name }
}
