//! The switch of an app's own sign-in, and who may manage the app.

use std::sync::Arc;

use crate::config::{AppConfig, Config};
use crate::identity::accounts::setup::Setup;
use crate::identity::audit::Audit;
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Error, Me, OpenError, Result, SetupProof};
use crate::model::{Account, AuditEntry, Source, Switch};
use crate::store::{Setting, Store, Tx};

/// Proof that the caller may manage one app's own accounts and its switch.
pub(crate) struct AppManager<'a> {
    pub(super) app: &'a AppConfig,
    /// `None` for a local caller while sign-in is off.
    pub(super) by: Option<Me>,
    source: Source,
}

impl AppManager<'_> {
    /// The caller's account, if they are signed in.
    pub(super) fn account(&self) -> Option<&Account> {
        self.by.as_ref().map(Me::account)
    }

    pub(super) fn is(&self, account: &Account) -> bool {
        self.account().is_some_and(|own| own.id == account.id)
    }

    pub(super) fn is_admin(&self) -> bool {
        self.by
            .clone()
            .is_some_and(|me| Admin::new(me, None).is_ok())
    }
}

/// Switches an app's own sign-in off and on.
pub(crate) struct AppSwitch {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) setup: Arc<Setup>,
}

impl AppSwitch {
    /// Why the app's sign-in is off, or `None` while it is on.
    pub async fn state(&self, app: &str) -> Result<Option<Switch>> {
        let state = self.store.state().await?;
        let switch = state.get(Setting::Open(app));
        Ok(switch.and_then(|why| why.parse().ok()))
    }

    /// Accepts an admin, an account that is confined to the app or, while its sign-in is off, a
    /// local caller.
    pub async fn manager<'a>(
        &self,
        app: &'a AppConfig,
        caller: Result<Me>,
        local: bool,
        source: Source,
    ) -> Result<AppManager<'a>> {
        let mut manager = AppManager {
            app,
            by: None,
            source,
        };
        let refusal = match caller {
            Ok(me) => {
                let is_confined = me.account().confined_to.is_some();
                let belongs_to_app = me
                    .caller()
                    .belongs_to(&app.name, app.organization.as_deref());
                let ticked = me.require_write_tick(&app.name);
                manager.by = Some(me);
                if belongs_to_app && ticked.is_ok() && (is_confined || manager.is_admin()) {
                    return Ok(manager);
                }
                ticked.err().unwrap_or(Error::Forbidden(
                    "This takes an administrator, or one of this app's own users.",
                ))
            }
            Err(error) => error,
        };
        if local && !refusal.is_outage() && self.is_unprotected(app).await? {
            return Ok(AppManager {
                by: None,
                ..manager
            });
        }
        Err(refusal)
    }

    pub async fn switch_off(&self, manager: &AppManager<'_>) -> Result<()> {
        if let Some(me) = &manager.by
            && !manager.is_admin()
        {
            me.require_no_end_date()?;
        }
        let mut tx = self
            .transactions
            .begin_as_caller(manager.by.as_ref())
            .await?;
        // Being local opens nothing that is not open already.
        if manager.by.is_some() {
            tx.set(Setting::Open(&manager.app.name), Switch::Off.as_str())
                .await?;
        }
        self.commit_at(tx, manager, "auth_switched_off", None).await
    }

    /// Anyone may close an open app, once somebody could sign in to it.
    pub async fn switch_on(&self, source: &Source) -> Result<()> {
        let mut tx = self.store.write().await?;
        if !tx.has_accounts().await? {
            return Err(Error::Impossible("No users exist - create a user first"));
        }
        if tx.setting(Setting::Open(&source.app)).await?.is_some() {
            tx.unset(Setting::Open(&source.app)).await?;
            let event = self.audit.event("auth_switched_on", None, source);
            tx.audit(event).await?;
        }
        Ok(tx.commit().await?)
    }

    pub async fn skip_setup(&self, proof: &SetupProof, source: &Source) -> Result<()> {
        self.setup.may_set_up_first_user(proof).await?;
        let mut tx = self.store.write().await?;
        self.setup.check_proof(&mut tx, proof).await?;
        tx.set(Setting::Open(&source.app), Switch::Skipped.as_str())
            .await?;
        let event = self.audit.event("auth_switched_off", None, source);
        tx.audit(event).await?;
        Ok(tx.commit().await?)
    }

    /// Audits and commits a manager's change.
    pub(in crate::identity) async fn commit_at(
        &self,
        mut tx: Tx<'_>,
        manager: &AppManager<'_>,
        action: &str,
        account: Option<&Account>,
    ) -> Result<()> {
        let actor = manager.account().map(|own| own.username.clone());
        let event = self.audit.event(action, account, &manager.source);
        tx.audit(AuditEntry { actor, ..event }).await?;
        Ok(tx.commit().await?)
    }

    /// Whether the app's sign-in is off, or nobody could sign in yet.
    async fn is_unprotected(&self, app: &AppConfig) -> Result<bool> {
        if self.state(&app.name).await?.is_some() {
            return Ok(true);
        }
        self.setup.is_fresh().await
    }
}

/// Whether the app's sign-in is off. It creates and changes nothing.
pub(crate) async fn inspect_switch(
    config: &Config,
    app: &str,
) -> std::result::Result<bool, OpenError> {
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
