//! Keeps the apps that admins make, with their secrets sealed. The gate decides whether they fit.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::config::{AppSettings, Config, Outline, REQUEST_HEADERS, Stored, name_in};
use crate::identity::audit::Audit;
use crate::identity::secrets::key_file;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Error, Me, OpenError, Result};
use crate::model::{Clock, Secret};
use crate::store::{self, AppRow, Committed, Conn, Mark, Setting, Store, Tx};

/// The purpose for which the keyring seals an app's `request_headers`.
pub(in crate::identity) const APP_SECRETS: &str = "app_secrets";

/// Reads and writes the stored apps.
pub(crate) struct StoredApps {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
}

/// A `super_admin`'s change of one app, under the write lock. Dropping it changes nothing.
pub(crate) struct AppEdit<'a> {
    apps: &'a StoredApps,
    admin: &'a Admin,
    tx: Tx<'a>,
}

impl StoredApps {
    pub async fn read(&self) -> Result<Stored> {
        let mut conn = self.store.read().await?;
        Ok(read(&mut conn, &self.keyring).await?)
    }

    /// That of the server that started or reloaded last.
    pub async fn outline(&self) -> Result<Option<Outline>> {
        let state = self.store.state().await?;
        let recorded = state.get(Setting::Outline);
        Ok(recorded.and_then(|outline| serde_json::from_str(outline).ok()))
    }

    /// Returns when any process may have changed what [`Self::read`] returns. For one waiter.
    pub async fn changed(&self) {
        self.store.cache.all_changed.notified().await;
    }

    /// Taken before [`Self::read`], for [`Self::note_in_force`].
    pub fn mark(&self) -> Mark {
        self.store.cache.mark()
    }

    pub fn note_in_force(&self, mark: Mark) {
        self.store.cache.keep_apps(mark);
    }

    /// Whether the apps that are being served are known to be the store's.
    pub fn are_in_force(&self) -> bool {
        self.store.cache.has_current_apps()
    }

    pub fn is_store_down(&self) -> bool {
        self.store.is_down()
    }

    /// Returns once no node decides by the apps as they were before that edit.
    pub async fn wait_for_nodes(&self, edit: Committed) {
        self.store.wait_for_nodes(edit).await;
    }

    pub async fn edit<'a>(&'a self, admin: &'a Admin) -> Result<AppEdit<'a>> {
        admin.require_super()?;
        let tx = self.transactions.begin_as_admin(admin).await?;
        Ok(AppEdit {
            apps: self,
            admin,
            tx,
        })
    }
}

impl AppEdit<'_> {
    pub async fn read(&mut self) -> Result<Stored> {
        Ok(read(&mut self.tx, &self.apps.keyring).await?)
    }

    pub async fn require_organization(&mut self, slug: &str) -> Result<()> {
        if self.tx.organization_by_slug(slug).await?.is_none() {
            let why = format!("No organization has the slug {slug:?}.");
            return Err(Error::invalid("organization", why));
        }
        Ok(())
    }

    /// An app that left the config file may have had the name, so its ways in are closed. The
    /// admin's own session stays, since the placeholder that they are at may have the name too.
    pub async fn add(mut self, settings: &AppSettings) -> Result<Committed> {
        let own_session = self.admin.by.as_ref().and_then(Me::session);
        self.tx.close_app(name_in(settings), own_session).await?;
        self.save(settings, "app_created").await
    }

    pub async fn change(self, settings: &AppSettings) -> Result<Committed> {
        self.save(settings, "app_changed").await
    }

    /// `action` is the audit trail's word for it.
    async fn save(mut self, settings: &AppSettings, action: &str) -> Result<Committed> {
        let name = name_in(settings);
        let seal = |headers: &Value| {
            let keyring = &self.apps.keyring;
            keyring.seal(APP_SECRETS, name, &headers.to_string())
        };
        let row = AppRow {
            name: name.into(),
            settings: without_secrets(settings),
            secrets: settings.get(REQUEST_HEADERS).map(seal),
        };
        self.tx.save_app(&row, self.apps.clock.now()).await?;
        self.commit(action, name).await
    }

    pub async fn remove(mut self, name: &str) -> Result<Committed> {
        self.tx.forget_app(name).await?;
        self.remove_settings(name).await
    }

    /// For an app that lives on in the config file.
    pub async fn remove_settings(mut self, name: &str) -> Result<Committed> {
        self.tx.delete_app(name).await?;
        self.commit("app_deleted", name).await
    }

    async fn commit(mut self, action: &str, name: &str) -> Result<Committed> {
        let event = self.apps.audit.admin_event(self.admin, action, None);
        self.tx.audit(event.detail(name)).await?;
        Ok(self.tx.commit_and_wait_later().await?)
    }
}

/// The names of `request_headers` stay, and their values become null.
pub(crate) fn without_secrets(settings: &AppSettings) -> AppSettings {
    let mut settings = settings.clone();
    if let Some(Value::Object(headers)) = settings.get_mut(REQUEST_HEADERS) {
        headers.values_mut().for_each(|value| *value = json!(null));
    }
    settings
}

/// What the store adds to these settings. It creates and changes nothing.
pub(crate) async fn inspect_stored(config: &Config) -> std::result::Result<Stored, OpenError> {
    if config.in_memory || !Store::may_exist(config) {
        return Ok(Stored::default());
    }
    let (store, fingerprint) = Store::connect(config).await?;
    let inspect = async {
        let mut conn = store.read().await?;
        if fingerprint.is_none() || !conn.can_hold_apps().await? {
            return Ok(Stored::default());
        }
        let key = key_file::secret_key(config, fingerprint.as_deref())?;
        let keyring = Keyring::new(&key, &Secret::default());
        Ok::<_, OpenError>(read(&mut conn, &keyring).await?)
    };
    let stored = inspect.await;
    store.close().await;
    stored
}

async fn read(conn: &mut Conn, keyring: &Keyring) -> std::result::Result<Stored, store::Error> {
    let rows = conn.apps().await?;
    let public_url = conn.setting(Setting::ChosenPublicUrl).await?;
    Ok(Stored {
        apps: rows.into_iter().map(|row| unseal(row, keyring)).collect(),
        public_url: public_url.and_then(|url| url.parse().ok()),
    })
}

/// Headers that cannot be unsealed stay without values, for which the app is left out.
fn unseal(row: AppRow, keyring: &Keyring) -> AppSettings {
    let mut settings = row.settings;
    if let Some(sealed) = &row.secrets
        && let Some(text) = keyring.open(APP_SECRETS, &row.name, sealed)
        && let Ok(headers) = serde_json::from_str(text.expose())
    {
        settings.insert(REQUEST_HEADERS.into(), headers);
    }
    settings
}
