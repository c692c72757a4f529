//! The rules of sign-in: accounts, passwords, sessions, throttles and audit. No HTTP and no SQL.

mod accounts;
mod actor;
mod apps;
pub(crate) mod backends;
pub(crate) mod backup;
mod error;
mod factors;
mod names;
mod organizations;
mod providers;
mod secrets;
mod sessions;
mod sign_in;
mod upkeep;

pub(crate) use crate::store::{AccountFilter, Grant};
pub(crate) use accounts::administration::Changes;
pub(crate) use accounts::import::{Import, ImportPlan, Newcomer};
pub(crate) use accounts::setup::SetupProof;
pub(crate) use accounts::writer::{NewAccount, Profile};
pub(crate) use actor::{Admin, Me};
pub(crate) use apps::accounts::{Steward, Switch};
pub(crate) use apps::signing_key::BRIDGE;
pub(crate) use error::{Error, OpenError};
pub(crate) use factors::passkeys::{Challenge, Signed, why_no_passkeys};
pub(crate) use factors::totp::Enrolment;
pub(crate) use organizations::OrganizationChanges;
pub(crate) use providers::oidc::{Returned, SsoStart};
#[cfg(any(test, fuzzing))]
pub(crate) use secrets::foreign_hash::fuzz_hash;
pub(crate) use sessions::api_keys::NewKey;
pub(crate) use sessions::credentials::Credential;
pub(crate) use sessions::handover::Destination;
pub(crate) use sessions::tokens::Tokens;
pub(crate) use sign_in::address_limit::AddressLimit;
pub(crate) use sign_in::devices::Device;
pub(crate) use sign_in::password::{Attempt, Door, SignedIn, Step};

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::RwLock;

use self::backends::Backends;
use self::secrets::hashing::Hasher;
use self::secrets::keyring::{self, Keyring};
use self::sign_in::address_limit::AddressCounts;
use self::upkeep::Uses;
use crate::config::{AppConfig, Config, DialectName};
use crate::model::{
    Account, AuditEntry, Clock, FIRST_ORGANIZATION, Organization, Origin, PasswordRule, Secret, Source, Timestamp,
};
use crate::outside::mail::Mailer;
use crate::store::{Setting, Store};

pub(crate) type Result<T> = std::result::Result<T, Error>;

pub(crate) struct Identity {
    pub backends: Backends,
    store: Arc<Store>,
    clock: Arc<dyn Clock>,
    keyring: Arc<Keyring>,
    hasher: Hasher,
    policy: RwLock<Policy>,
    addresses: AddressCounts,
    audit_life: std::time::Duration,
    uses: Uses,
    mailer: Option<Mailer>,
    link_base: Option<Origin>,
    danger_show_reset_link: bool,
    naming: RwLock<Naming>,
    sso_allowed_networks: Vec<ipnet::IpNet>,
}

/// The strictest that any app asks for, unless a setting says otherwise. A reload changes it along with the apps.
#[derive(Clone, Copy)]
struct Policy {
    password_rule: PasswordRule,
    lockout: bool,
    allow_registration: bool,
}

impl Policy {
    fn of(config: &Config) -> Self {
        Self {
            password_rule: config.passwords.rule,
            lockout: config.limits.lockout,
            allow_registration: config.allow_registration,
        }
    }
}

/// What the apps' settings say about the names that people choose for themselves.
struct Naming {
    self_rename: bool,
    in_rules: HashSet<String>,
}

impl Naming {
    fn of(apps: &[AppConfig]) -> Self {
        Self {
            self_rename: matches!(apps, [only] if only.dialect == Some(DialectName::FreeSdn)),
            in_rules: apps.iter().flat_map(|app| &app.rules).flat_map(|rule| rule.users.clone()).collect(),
        }
    }
}

impl Identity {
    /// Opens the store, creating or migrating it as needed.
    pub async fn open(config: &Config, clock: Arc<dyn Clock>) -> std::result::Result<Self, OpenError> {
        // A program that embeds Doorward may have enabled a second provider, and then there is no default.
        if jsonwebtoken::crypto::CryptoProvider::try_get_default().is_none() {
            let _ = jsonwebtoken::crypto::aws_lc::DEFAULT_PROVIDER.install_default();
        }
        let mailer = mailer(config)?;
        let (store, fingerprint) = Store::connect(config).await?;
        let key = keyring::secret_key(config, fingerprint.as_deref())?;
        store.migrate(config, crate::store::FORMAT).await?;

        let mut tx = store.write().await?;
        let state = tx.state().await?;
        // Another node may have made the database since it was first looked at.
        keyring::check(config, &key, state.get(Setting::KeyFingerprint))?;
        tx.set(Setting::KeyFingerprint, &keyring::fingerprint(&key)).await?;
        let tag_key = state.get(Setting::TagKey).map_or_else(Secret::generate, Secret::from);
        tx.set(Setting::TagKey, tag_key.expose()).await?;
        if tx.organization(FIRST_ORGANIZATION).await?.is_none() {
            let first = Organization { id: FIRST_ORGANIZATION, ..Organization::new("default", "Default", clock.now()) };
            tx.save_organization(&first).await?;
        }
        tx.commit().await?;
        store.keyed_by.get_or_init(|| {
            [(Setting::KeyFingerprint, keyring::fingerprint(&key)), (Setting::TagKey, tag_key.expose().into())]
        });
        store.follow_changes().await?;

        let store = Arc::new(store);
        let keyring = Arc::new(Keyring::new(&key, &tag_key));
        Ok(Self {
            backends: Backends::new(store.clone(), clock.clone(), keyring.clone()),
            store,
            clock,
            keyring,
            hasher: Hasher::new(&config.passwords),
            policy: RwLock::new(Policy::of(config)),
            addresses: AddressCounts::new(config.limits.sign_ins_per_minute, shared_counters(config)?),
            audit_life: config.audit_life,
            uses: Uses::default(),
            mailer,
            link_base: config.link_base.clone(),
            danger_show_reset_link: config.danger_show_reset_link,
            sso_allowed_networks: config.sso_allowed_networks.clone(),
            naming: RwLock::new(Naming::of(&config.apps)),
        })
    }

    /// Like [`Self::open`], but a command that was not given the server's settings follows its password rule.
    pub async fn open_for_command(config: &Config, clock: Arc<dyn Clock>) -> std::result::Result<Self, OpenError> {
        let mut identity = Self::open(config, clock).await?;
        let state = identity.store.state().await?;
        let recorded = state.get(Setting::PasswordRule).and_then(|rule| serde_json::from_str(rule).ok());
        if let Some(rule) = recorded.filter(|_| !config.describes_server) {
            identity.policy.get_mut().password_rule = rule;
        }
        Ok(identity)
    }

    /// Fails where [`Self::open`] would, and creates and changes nothing. Returns warnings if the store is in use already.
    pub async fn inspect(config: &Config) -> std::result::Result<Option<Vec<String>>, OpenError> {
        mailer(config)?;
        if let Some(counters) = shared_counters(config)? {
            counters.ping().await?;
        }
        providers::administration::check_declared(&config.providers).map_err(OpenError::Provider)?;
        if !Store::may_exist(config) {
            return Ok(None);
        }
        let (store, fingerprint) = Store::connect(config).await?;
        let Some(known) = fingerprint else { return Ok(None) };
        let warnings = organizations::unknown_organizations(&store, &config.apps).await;
        store.close().await;
        keyring::secret_key(config, Some(&known))?;
        Ok(Some(warnings?))
    }

    pub async fn close(&self) {
        if let Err(error) = self.save_uses().await {
            tracing::warn!("cannot save the last use of sessions: {error}");
        }
        self.store.close().await;
    }

    /// At start, and after the apps have been read anew. Records the password rule for commands.
    pub async fn follow_settings(&self, config: &Config) -> Result<()> {
        let mut tx = self.store.write().await?;
        tx.set(Setting::PasswordRule, &serde_json::json!(config.passwords.rule).to_string()).await?;
        tx.commit().await?;
        *self.policy.write() = Policy::of(config);
        *self.naming.write() = Naming::of(&config.apps);
        Ok(())
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn password_rule(&self) -> PasswordRule {
        self.policy().password_rule
    }

    pub fn metrics(&self) -> &crate::model::Metrics {
        &self.store.metrics
    }

    /// Whether the store answered within the last second.
    pub fn is_ready(&self) -> bool {
        self.store.cache.is_trusted()
    }

    fn policy(&self) -> Policy {
        *self.policy.read()
    }

    fn event(&self, action: &str, account: Option<&Account>, source: &Source) -> AuditEntry {
        AuditEntry::new(self.now(), action, account, source)
    }
}

fn mailer(config: &Config) -> std::result::Result<Option<Mailer>, OpenError> {
    config.mail.as_ref().map(Mailer::new).transpose().map_err(|error| OpenError::Mail(error.to_string()))
}

fn shared_counters(config: &Config) -> std::result::Result<Option<crate::store::Counters>, OpenError> {
    Ok(config.redis_url.as_ref().map(|url| crate::store::Counters::new(url, config.redis_ca.as_deref())).transpose()?)
}
