//! Facts about the whole server.

use std::sync::Arc;

use crate::store::sql::values;
use crate::store::{Conn, Result, Store, Tx};

#[derive(Clone, Copy)]
pub(crate) enum Setting<'a> {
    KeyFingerprint,
    /// Keys the tag on opaque tokens. It guards no access, and outlives a change of the secret key.
    TagKey,
    /// Present once there has been a `super_admin`.
    SetupDone,
    /// The rule of the server that ran last, for commands that are not given its settings.
    PasswordRule,
    /// Present while that app's sign-in is switched off.
    Open(&'a str),
    /// That app's own signing key, sealed.
    SigningKey(&'a str),
    /// The life of that app's cookie, in minutes.
    Minutes(&'a str),
    /// The fingerprint of the signing key that the app's settings named last.
    ConfiguredKey(&'a str),
    /// Where that product's user store was last found for that app.
    BackendStore(&'a str, &'a str),
    /// Pairs of an organization's id here and in that app's own store, in JSON.
    OrganizationIds(&'a str),
    /// What a reverse proxy shows to be told secrets, sealed.
    ProxySecret,
    ProxySecretDigest,
}

impl Setting<'_> {
    fn name(self) -> String {
        match self {
            Self::KeyFingerprint => "key_fingerprint".into(),
            Self::TagKey => "tag_key".into(),
            Self::SetupDone => "setup_done".into(),
            Self::PasswordRule => "password_rule".into(),
            Self::Open(app) => format!("open:{app}"),
            Self::SigningKey(app) => format!("signing_key:{app}"),
            Self::Minutes(app) => format!("minutes:{app}"),
            Self::ConfiguredKey(app) => format!("configured_key:{app}"),
            Self::BackendStore(product, app) => format!("backend_store:{product}:{app}"),
            Self::OrganizationIds(app) => format!("organization_ids:{app}"),
            Self::ProxySecret => "proxy_secret".into(),
            Self::ProxySecretDigest => "proxy_secret_digest".into(),
        }
    }
}

#[derive(Debug)]
pub(crate) struct ServerState {
    settings: std::collections::BTreeMap<String, String>,
    pub has_accounts: bool,
}

impl ServerState {
    pub fn get(&self, setting: Setting<'_>) -> Option<&str> {
        self.settings.get(&setting.name()).map(String::as_str)
    }

    /// Each app that has a signing key of its own, with that key, sealed.
    pub fn signing_keys(&self) -> impl Iterator<Item = (&str, &str)> {
        self.settings.iter().filter_map(|(name, key)| {
            Some((
                name.strip_prefix(&Setting::SigningKey("").name())?,
                key.as_str(),
            ))
        })
    }

    pub fn setup_done(&self) -> bool {
        self.get(Setting::SetupDone).is_some()
    }
}

impl Store {
    /// Cached like credentials are.
    pub async fn state(&self) -> Result<Arc<ServerState>> {
        if let Some(state) = self.cache.state() {
            return Ok(state);
        }
        let mark = self.cache.mark();
        let state = Arc::new(Box::pin(async { self.read().await?.state().await }).await?);
        self.cache.keep_state(mark, state.clone());
        Ok(state)
    }
}

impl Conn {
    pub async fn state(&mut self) -> Result<ServerState> {
        let sql = "SELECT name, value FROM settings";
        let settings = self
            .all(sql, values![], |row| {
                Ok((row.get("name")?, row.get("value")?))
            })
            .await?;
        Ok(ServerState {
            settings: settings.into_iter().collect(),
            has_accounts: self.has_accounts().await?,
        })
    }

    pub async fn setting(&mut self, setting: Setting<'_>) -> Result<Option<String>> {
        self.first(
            "SELECT value FROM settings WHERE name = $1",
            values![setting.name()],
            |row| row.get("value"),
        )
        .await
    }
}

impl Tx<'_> {
    pub async fn unset(&mut self, setting: Setting<'_>) -> Result<()> {
        self.changed(None);
        self.execute(
            "DELETE FROM settings WHERE name = $1",
            values![setting.name()],
        )
        .await
        .map(drop)
    }

    /// Switches sign-in back on for each app where it is off for that reason.
    pub async fn close_apps(&mut self, reason: &str) -> Result<()> {
        self.changed(None);
        self.execute(
            "DELETE FROM settings WHERE name LIKE 'open:%' AND value = $1",
            values![reason],
        )
        .await
        .map(drop)
    }

    pub async fn set(&mut self, setting: Setting<'_>, value: &str) -> Result<()> {
        let sql = "INSERT INTO settings (name, value) VALUES ($1, $2)
                   ON CONFLICT (name) DO UPDATE SET value = $2 WHERE settings.value <> $2";
        if self.execute(sql, values![setting.name(), value]).await? > 0 {
            self.changed(None);
        }
        Ok(())
    }
}
