//! The rules of sign-in: accounts, passwords, sessions, throttles and audit. No HTTP and no SQL.

mod accounts;
mod address_limit;
mod credentials;
mod error;
mod hashing;
mod keyring;
mod lockout;
mod names;
mod setup;
mod sign_in;
mod upkeep;

use std::sync::Arc;

pub(crate) use accounts::NewAccount;
pub(crate) use address_limit::AddressLimit;
pub(crate) use credentials::Credential;
pub(crate) use error::{Error, OpenError};
pub(crate) use setup::SetupProof;
pub(crate) use sign_in::{Attempt, Door, SignedIn};

use self::address_limit::AddressCounts;
use self::hashing::Hasher;
use self::keyring::Keyring;
use self::upkeep::Uses;
use crate::config::Config;
use crate::model::{Account, AuditEntry, Clock, PasswordRule, Secret, Source, Timestamp};
pub(crate) use crate::store::Grant;
use crate::store::{Setting, Store};

pub(crate) type Result<T> = std::result::Result<T, Error>;

pub(crate) struct Identity {
    store: Store,
    clock: Arc<dyn Clock>,
    keyring: Keyring,
    hasher: Hasher,
    rule: PasswordRule,
    lockout: bool,
    addresses: AddressCounts,
    uses: Uses,
}

impl Identity {
    /// Opens the store, creating or migrating it as needed.
    pub async fn open(config: &Config, clock: Arc<dyn Clock>) -> std::result::Result<Self, OpenError> {
        let (store, fingerprint) = Store::connect(config).await?;
        let key = keyring::secret_key(config, fingerprint.as_deref())?;
        store.migrate(config).await?;

        let mut tx = store.write().await?;
        let state = tx.state().await?;
        // Another node may have made the database since it was first looked at.
        keyring::check(config, &key, state.get(Setting::KeyFingerprint))?;
        tx.set(Setting::KeyFingerprint, &keyring::fingerprint(&key)).await?;
        let tag_key = state.get(Setting::TagKey).map_or_else(Secret::generate, Secret::from);
        tx.set(Setting::TagKey, tag_key.expose()).await?;
        tx.ensure_first_organization(clock.now()).await?;
        tx.commit().await?;
        store.follow_changes().await?;

        Ok(Self {
            store,
            clock,
            keyring: Keyring::new(&key, &tag_key),
            hasher: Hasher::new(&config.passwords),
            rule: config.passwords.rule,
            lockout: config.limits.lockout,
            addresses: AddressCounts::new(config.limits.sign_ins_per_minute),
            uses: Uses::default(),
        })
    }

    /// Like [`Self::open`], but a command that was not given the server's settings follows its password rule.
    pub async fn open_for_command(config: &Config, clock: Arc<dyn Clock>) -> std::result::Result<Self, OpenError> {
        let mut identity = Self::open(config, clock).await?;
        let state = identity.store.state().await?;
        let recorded = state.get(Setting::PasswordRule).and_then(|rule| serde_json::from_str(rule).ok());
        identity.rule = recorded.filter(|_| !config.describes_server).unwrap_or(identity.rule);
        Ok(identity)
    }

    /// Fails where [`Self::open`] would, and says whether the store is in use already. Creates and changes nothing.
    pub async fn inspect(config: &Config) -> std::result::Result<bool, OpenError> {
        if !Store::may_exist(config) {
            return Ok(false);
        }
        let (store, fingerprint) = Store::connect(config).await?;
        store.close().await;
        fingerprint.map_or(Ok(false), |known| keyring::secret_key(config, Some(&known)).map(|_| true))
    }

    pub async fn close(&self) {
        if let Err(error) = self.save_uses().await {
            tracing::warn!("cannot save the last use of sessions: {error}");
        }
        self.store.close().await;
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn password_rule(&self) -> PasswordRule {
        self.rule
    }

    /// Whether the store answered within the last second.
    pub fn is_ready(&self) -> bool {
        self.store.cache.is_trusted()
    }

    fn event(&self, action: &str, account: Option<&Account>, source: &Source) -> AuditEntry {
        AuditEntry::new(self.now(), action, account, source)
    }
}
