//! Tokens under a key that the app knows too. Knowing the key makes no session: each token also
//! carries a session's secret.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

use crate::config::AppConfig;
use crate::identity::secrets::keyring::{self, Keyring};
use crate::identity::sessions::jwt::{sign, verify};
use crate::identity::sign_in::attempt::Proven;
use crate::identity::{Door, Error, Result};
use crate::model::{Caller, Clock, MINUTE, Secret, Session, Timestamp};
use crate::store::{Setting, Store, Tx};

/// The purpose under which an app's signing key is sealed.
pub(in crate::identity) const APP_KEY: &str = "app key";

/// The short-lived tokens with which an app's own server calls it. They stand for no account.
#[derive(Clone, Copy)]
pub(crate) struct Bridge {
    /// It must be one of the reserved names.
    pub subject: &'static str,
    /// The claim that is `true` in these tokens.
    pub flag: &'static str,
    pub life: Duration,
}

#[derive(Deserialize)]
struct Claims {
    sub: String,
    exp: f64,
    sid: Option<Secret>,
    #[serde(flatten)]
    others: serde_json::Map<String, serde_json::Value>,
}

/// Keeps the key that an app shares with us, and signs tokens under it.
pub(crate) struct AppSigningKeys {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
}

impl AppSigningKeys {
    /// The session lifetime that setup chose, or else the one that the product's settings name.
    pub async fn session_life(&self, app: &AppConfig) -> Result<Option<Duration>> {
        let state = self.store.state().await?;
        let stored = state.get(Setting::Minutes(&app.name));
        let stored = stored.and_then(|minutes| minutes.parse().ok());
        let minutes = stored.or(app.product.session_minutes);
        Ok(minutes.map(|minutes| MINUTE * minutes))
    }

    /// Runs at start. A key in the settings replaces the stored key if the setting has changed
    /// since the last start. An app without any key gets a new one.
    pub async fn adopt(&self, app: &AppConfig) -> Result<()> {
        let name = app.name.as_str();
        let configured = app.product.signing_key.as_ref();
        let mut tx = self.store.write().await?;
        let state = tx.state().await?;
        let fingerprint = configured.map(keyring::fingerprint).unwrap_or_default();
        let has_key = state.get(Setting::SigningKey(name)).is_some();
        let setting_changed =
            configured.is_some() && state.get(Setting::ConfiguredKey(name)) != Some(&fingerprint);
        if !has_key || setting_changed {
            let key = configured.cloned().unwrap_or_else(Secret::generate);
            self.replace(&mut tx, name, &key).await?;
            tx.set(Setting::ConfiguredKey(name), &fingerprint).await?;
        }
        if app.product.session_minutes.is_some() {
            tx.unset(Setting::Minutes(name)).await?;
        }
        Ok(tx.commit_without_waiting().await?)
    }

    /// Stores what first-run setup chose. `_first` proves that this caller completed setup.
    pub async fn set_at_setup(
        &self,
        _first: &Proven,
        app: &str,
        key: Option<&Secret>,
        minutes: Option<u32>,
    ) -> Result<()> {
        let mut tx = self.store.write().await?;
        if let Some(key) = key {
            self.replace(&mut tx, app, key).await?;
        }
        if let Some(minutes) = minutes {
            tx.set(Setting::Minutes(app), &minutes.to_string()).await?;
        }
        Ok(tx.commit().await?)
    }

    pub async fn signed_token(
        &self,
        username: &str,
        session: &Session,
        secret: &Secret,
    ) -> Result<Secret> {
        let claims = json!({
            "sub": username,
            "iat": self.clock.now().seconds(),
            "exp": session.expires_at.seconds(),
            "sid": secret.expose(),
        });
        let key = self.key_of(&session.app).await?;
        Ok(sign(key.expose().as_bytes(), &claims))
    }

    /// A new token for the same session, once this one has less than half of the door's lifetime
    /// left.
    pub async fn renew_signed(
        &self,
        door: Door,
        caller: &Caller,
        token: &str,
    ) -> Result<Option<Secret>> {
        let Some(session) = caller.session().filter(|session| session.kind == door.kind) else {
            return Ok(None);
        };
        let (secret, expires_at) = self.read_signed(&session.app, token).await?;
        if self.clock.now().until(expires_at) >= door.lifetime / 2 {
            return Ok(None);
        }
        let session = Session {
            expires_at: self.clock.now() + door.lifetime,
            last_seen_at: self.clock.now(),
            ..session.clone()
        };
        let mut tx = self.store.write().await?;
        tx.save_renewal(&session).await?;
        tx.commit_quietly().await?;
        let username = &caller.account.username;
        let renewed = self.signed_token(username, &session, &secret).await?;
        Ok(Some(renewed))
    }

    pub async fn mint_bridge_token(&self, app: &str, bridge: Bridge) -> Result<Secret> {
        let now = self.clock.now();
        let claims = json!({
            "sub": bridge.subject,
            bridge.flag: true,
            "iat": now.seconds(),
            "exp": (now + bridge.life).seconds(),
        });
        let key = self.key_of(app).await?;
        Ok(sign(key.expose().as_bytes(), &claims))
    }

    pub async fn is_bridge_token(&self, app: &str, bridge: Bridge, token: &str) -> Result<bool> {
        let Some((claims, expires_at)) = self.app_claims(app, token).await? else {
            return Ok(false);
        };
        let is_short_lived =
            self.clock.now().until(expires_at) <= bridge.life + Duration::from_secs(2);
        let is_flagged = claims.others.get(bridge.flag) == Some(&json!(true));
        Ok(claims.sub == bridge.subject && is_flagged && is_short_lived)
    }

    /// The session secret that a valid token carries, and the token's expiry.
    pub(in crate::identity) async fn read_signed(
        &self,
        app: &str,
        token: &str,
    ) -> Result<(Secret, Timestamp)> {
        let Some((claims, expires_at)) = self.app_claims(app, token).await? else {
            return Err(Error::BadCredential);
        };
        let secret = claims.sid.ok_or(Error::BadCredential)?;
        Ok((secret, expires_at))
    }

    /// The claims and expiry of a token, if the app's key signed it and it has not expired.
    async fn app_claims(&self, app: &str, token: &str) -> Result<Option<(Claims, Timestamp)>> {
        let key = self.key_of(app).await?;
        let Some(claims) = verify::<Claims>(key.expose().as_bytes(), token) else {
            return Ok(None);
        };
        let expires_at = Timestamp::from_seconds(claims.exp as i64);
        if self.clock.now() >= expires_at {
            return Ok(None);
        }
        Ok(Some((claims, expires_at)))
    }

    async fn key_of(&self, app: &str) -> Result<Secret> {
        let state = self.store.state().await?;
        let sealed = state.get(Setting::SigningKey(app)).ok_or(Error::NotFound(
            "app that has been served with a dialect that has a bridge",
        ))?;
        self.keyring
            .open(APP_KEY, app, sealed)
            .ok_or(Error::Unsealable)
    }

    /// Stores the key. A change of key ends the app's sessions.
    async fn replace(&self, tx: &mut Tx<'_>, app: &str, key: &Secret) -> Result<()> {
        let stored = tx.setting(Setting::SigningKey(app)).await?;
        let old_key = stored.and_then(|sealed| self.keyring.open(APP_KEY, app, &sealed));
        if old_key.is_some_and(|old_key| old_key != *key) {
            tx.revoke_sessions_at(app, None).await?;
        }
        let sealed = self.keyring.seal(APP_KEY, app, key.expose());
        tx.set(Setting::SigningKey(app), &sealed).await?;
        Ok(())
    }
}
