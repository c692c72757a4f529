//! Facts about the whole server.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::model::Origin;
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
    /// How long the server that ran last let a browser's session go unused.
    IdleSeconds,
    /// How long it let one last.
    LifetimeSeconds,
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
    /// The secret that a reverse proxy sends to get backends' credentials, sealed.
    ProxySecret,
    ProxySecretDigest,
    /// The RSA keys that sign ID tokens, logout tokens and statements, sealed.
    TokenKeys,
    /// The ids of the clients in the config file of the server that ran last, in JSON.
    DeclaredClients,
    /// The setting of the server that ran last, for commands that are not given its settings.
    PublicUrl,
    /// The one that an admin has chosen on the pages. It counts where no setting names one.
    ChosenPublicUrl,
    /// Where the declared apps of the server that ran last stand, in JSON.
    Outline,
    /// The key authorization of the ACME challenge under way for that name. It is no secret.
    AcmeChallenge(&'a str),
    /// The end of the certificate that this name had when admins were last mailed about it.
    CertificateWarning(&'a str),
    /// Present while a large import holds the write lock.
    LongWrite,
}

impl Setting<'_> {
    fn name(self) -> String {
        match self {
            Self::KeyFingerprint => "key_fingerprint".into(),
            Self::TagKey => "tag_key".into(),
            Self::SetupDone => "setup_done".into(),
            Self::PasswordRule => "password_rule".into(),
            Self::IdleSeconds => "idle_seconds".into(),
            Self::LifetimeSeconds => "lifetime_seconds".into(),
            Self::Open(app) => format!("open:{app}"),
            Self::SigningKey(app) => format!("signing_key:{app}"),
            Self::Minutes(app) => format!("minutes:{app}"),
            Self::ConfiguredKey(app) => format!("configured_key:{app}"),
            Self::BackendStore(product, app) => format!("backend_store:{product}:{app}"),
            Self::OrganizationIds(app) => format!("organization_ids:{app}"),
            Self::ProxySecret => "proxy_secret".into(),
            Self::ProxySecretDigest => "proxy_secret_digest".into(),
            Self::TokenKeys => "token_keys".into(),
            Self::DeclaredClients => "declared_clients".into(),
            Self::PublicUrl => "public_url".into(),
            Self::ChosenPublicUrl => "chosen_public_url".into(),
            Self::Outline => "outline".into(),
            Self::AcmeChallenge(name) => format!("acme_challenge:{name}"),
            Self::CertificateWarning(name) => format!("certificate_warning:{name}"),
            Self::LongWrite => "long_write".into(),
        }
    }
}

#[derive(Debug)]
pub(crate) struct ServerState {
    settings: BTreeMap<String, String>,
    pub has_accounts: bool,
}

impl ServerState {
    pub fn get(&self, setting: Setting<'_>) -> Option<&str> {
        self.settings.get(&setting.name()).map(String::as_str)
    }

    /// Each app that has a signing key of its own, with that key, sealed.
    pub fn signing_keys(&self) -> impl Iterator<Item = (&str, &str)> {
        let prefix = Setting::SigningKey("").name();
        self.settings.iter().filter_map(move |(name, key)| {
            let app = name.strip_prefix(&prefix)?;
            Some((app, key.as_str()))
        })
    }

    /// The key authorizations of the ACME challenges under way.
    pub fn acme_challenges(&self) -> impl Iterator<Item = &str> {
        let prefix = Setting::AcmeChallenge("").name();
        let settings = self.settings.iter();
        settings
            .filter_map(move |(name, value)| name.starts_with(&prefix).then_some(value.as_str()))
    }

    pub fn chosen_public_url(&self) -> Option<Origin> {
        self.get(Setting::ChosenPublicUrl)?.parse().ok()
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
        // Boxed, so that the future of a warm call stays small.
        let load = Box::pin(async {
            let mut conn = self.read().await?;
            conn.state().await
        });
        let state = load.await?;
        let state = Arc::new(state);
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
        let has_accounts = self.has_accounts().await?;
        Ok(ServerState {
            settings: settings.into_iter().collect(),
            has_accounts,
        })
    }

    /// Whether each of the two has the value that stands beside it.
    pub(in crate::store) async fn has_both_settings(
        &mut self,
        expected: &[(Setting<'_>, String); 2],
    ) -> Result<bool> {
        let sql = "SELECT COUNT(*) AS n FROM settings
                   WHERE (name = $1 AND value = $2) OR (name = $3 AND value = $4)";
        let mut values = Vec::new();
        for (setting, value) in expected {
            values.extend(values![setting.name(), value]);
        }
        Ok(self.number(sql, values).await? == 2)
    }

    pub async fn setting(&mut self, setting: Setting<'_>) -> Result<Option<String>> {
        let sql = "SELECT value FROM settings WHERE name = $1";
        self.first(sql, values![setting.name()], |row| row.get("value"))
            .await
    }
}

impl Tx<'_> {
    pub async fn unset(&mut self, setting: Setting<'_>) -> Result<()> {
        self.changed(None);
        let sql = "DELETE FROM settings WHERE name = $1";
        self.execute(sql, values![setting.name()]).await?;
        Ok(())
    }

    /// Switches sign-in back on for each app where it is off for that reason.
    pub async fn close_apps(&mut self, reason: &str) -> Result<()> {
        self.changed(None);
        let sql = "DELETE FROM settings WHERE name LIKE 'open:%' AND value = $1";
        self.execute(sql, values![reason]).await?;
        Ok(())
    }

    pub async fn set(&mut self, setting: Setting<'_>, value: &str) -> Result<()> {
        let sql = "INSERT INTO settings (name, value) VALUES ($1, $2)
                   ON CONFLICT (name) DO UPDATE SET value = $2 WHERE settings.value <> $2";
        let written = self.execute(sql, values![setting.name(), value]).await?;
        if written > 0 {
            self.changed(None);
        }
        Ok(())
    }
}
