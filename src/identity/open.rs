//! Opening the store under its secret key, and closing it again.

use std::sync::Arc;

use super::providers::fields::check_declared;
use super::secrets::key_file;
use super::secrets::keyring::{self, Keyring};
use super::sign_in::address_limit::AddressCounts;
use super::wiring::{self, Resources};
use super::{Identity, OpenError, organizations};
use crate::certificates::local::{self, LocalCa};
use crate::certificates::{NameStatus, add_root_end, status_of};
use crate::config::Config;
use crate::identity::access::orphans;
use crate::model::{Clock, FIRST_ORGANIZATION, Organization, Secret, Timestamp};
use crate::outside::mail::Mailer;
use crate::outside::tls;
use crate::store::{self, CertificateRow, Counters, FORMAT, Setting, Store};

impl Identity {
    /// Opens the store, creating or migrating it as needed.
    pub async fn open(config: &Config, clock: Arc<dyn Clock>) -> Result<Self, OpenError> {
        // A program that embeds Doorward may have enabled a second provider, and then there is no
        // default.
        if jsonwebtoken::crypto::CryptoProvider::try_get_default().is_none() {
            let _ = jsonwebtoken::crypto::aws_lc::DEFAULT_PROVIDER.install_default();
        }
        let mailer = mailer(config)?;
        let (store, fingerprint) = Store::connect(config).await?;
        let key = key_file::secret_key(config, fingerprint.as_deref())?;
        store.migrate(config, FORMAT).await?;
        let keyring = initialize(&store, config, &key, clock.now()).await?;

        let counters = shared_counters(config)?;
        let resources = Resources {
            store: Arc::new(store),
            clock,
            keyring: Arc::new(keyring),
            mailer: mailer.map(Arc::new),
            addresses: AddressCounts::new(config.limits.sign_ins_per_minute, counters),
        };
        Ok(wiring::assemble(config, resources))
    }

    /// Like [`Self::open`], but a command that was not given the server's settings follows its
    /// password rule.
    pub async fn open_for_command(
        config: &Config,
        clock: Arc<dyn Clock>,
    ) -> Result<Self, OpenError> {
        let identity = Self::open(config, clock).await?;
        let state = identity.store.state().await?;
        let recorded = state
            .get(Setting::PasswordRule)
            .and_then(|rule| serde_json::from_str(rule).ok());
        if !config.describes_server
            && let Some(rule) = recorded
        {
            identity.policy.set_password_rule(rule);
        }
        if config.public_url.is_none() && state.get(Setting::PublicUrl).is_none() {
            let chosen = state.chosen_public_url().map(|url| config.reachable(url));
            identity.policy.set_public_url(chosen);
        }
        Ok(identity)
    }

    /// Fails where [`Self::open`] would, and creates and changes nothing. Returns warnings if the
    /// store is in use already.
    pub async fn inspect(config: &Config) -> Result<Option<Vec<String>>, OpenError> {
        mailer(config)?;
        inspect_redis(config).await?;
        check_declared(&config.providers).map_err(OpenError::Provider)?;
        inspect_store(config).await
    }

    /// Applies the settings, at start and after a reload, and records their outline for commands.
    pub async fn follow_settings(&self, config: &Config) -> super::Result<()> {
        let outline = serde_json::json!(config.outline()).to_string();
        let mut tx = self.store.write().await?;
        tx.set(Setting::Outline, &outline).await?;
        tx.commit_without_waiting().await?;
        self.clients.follow(config).await
    }

    /// Applies what these apps ask of accounts.
    pub fn follow_apps(&self, config: &Config) {
        self.policy.follow(config);
    }

    /// For commands that are not given the server's settings.
    pub async fn record_password_rule(&self, config: &Config) -> super::Result<()> {
        let rule = serde_json::json!(config.passwords.rule).to_string();
        let mut tx = self.store.write().await?;
        tx.set(Setting::PasswordRule, &rule).await?;
        Ok(tx.commit_without_waiting().await?)
    }

    pub async fn close(&self) {
        if let Err(error) = self.last_uses.save().await {
            tracing::warn!("cannot save the last use of sessions: {error}");
        }
        self.store.close().await;
    }
}

pub(crate) async fn inspect_redis(config: &Config) -> Result<(), OpenError> {
    if let Some(counters) = shared_counters(config)? {
        counters.ping().await?;
    }
    Ok(())
}

/// Tries the database and the secret key. Returns warnings if the store is in use already.
pub(crate) async fn inspect_store(config: &Config) -> Result<Option<Vec<String>>, OpenError> {
    if !Store::may_exist(config) {
        return Ok(None);
    }
    let (store, fingerprint) = Store::connect(config).await?;
    let Some(fingerprint) = fingerprint else {
        return Ok(None);
    };
    let warnings = organizations::unknown_organizations(&store, config).await;
    let orphaned_ticks = orphans::warnings(&store, config).await;
    store.close().await;
    key_file::secret_key(config, Some(&fingerprint))?;
    Ok(Some([warnings?, orphaned_ticks?].concat()))
}

/// What a store in use says of the install.
pub(crate) struct StoreSurvey {
    pub is_set_up: bool,
    /// Those that are enabled and have no end date. `None` in a store that is yet to be migrated.
    pub super_admins: Option<i64>,
    pub server_time: Option<Timestamp>,
}

/// For a store that [`inspect_store`] has found in use. It changes nothing.
pub(crate) async fn survey_store(config: &Config) -> Result<StoreSurvey, OpenError> {
    let (store, _) = Store::connect(config).await?;
    let survey = read_survey(&store).await;
    store.close().await;
    Ok(survey?)
}

async fn read_survey(store: &Store) -> Result<StoreSurvey, store::Error> {
    let mut conn = store.read().await?;
    let state = conn.state().await?;
    let mut super_admins = None;
    if conn.is_migrated().await? {
        let count = conn.active_super_admins().await?;
        super_admins = Some(count);
    }
    let server_time = conn.server_time().await?;
    Ok(StoreSurvey {
        is_set_up: state.setup_done(),
        super_admins,
        server_time,
    })
}

/// The state of each name's certificate. It neither creates nor migrates the store.
pub(crate) async fn inspect_certificates(
    config: &Config,
    now: Timestamp,
) -> Result<Vec<NameStatus>, OpenError> {
    if !config.manages_certificates() || !Store::may_exist(config) {
        return Ok(status_of(config, &[], now));
    }
    let (store, fingerprint) = Store::connect(config).await?;
    let rows = certificate_rows(&store).await;
    let root = sealed_root(&store).await;
    store.close().await;
    let mut names = status_of(config, &rows?, now);
    if let Some(sealed) = root?
        && let Some(fingerprint) = fingerprint
    {
        let secret_key = key_file::secret_key(config, Some(&fingerprint))?;
        let keyring = Keyring::new(&secret_key, &Secret::default());
        add_root_end(&mut names, LocalCa::stored_end(&keyring, &sealed));
    }
    Ok(names)
}

async fn sealed_root(store: &Store) -> Result<Option<String>, store::Error> {
    let mut conn = store.read().await?;
    if !conn.can_hold_certificates().await? {
        return Ok(None);
    }
    conn.certificate_secret(local::ROOT).await
}

async fn certificate_rows(store: &Store) -> Result<Vec<CertificateRow>, store::Error> {
    let mut conn = store.read().await?;
    if !conn.can_hold_certificates().await? {
        return Ok(Vec::new());
    }
    conn.certificates().await
}

/// Binds a new store to the secret key, and gives it its first organization.
async fn initialize(
    store: &Store,
    config: &Config,
    key: &Secret,
    now: Timestamp,
) -> Result<Keyring, OpenError> {
    let fingerprint = keyring::fingerprint(key);
    let mut tx = store.write().await?;
    let state = tx.state().await?;
    // Another node may have made the database since it was first looked at.
    key_file::check(config, key, state.get(Setting::KeyFingerprint))?;
    tx.set(Setting::KeyFingerprint, &fingerprint).await?;
    let tag_key = state
        .get(Setting::TagKey)
        .map_or_else(Secret::generate, Secret::from);
    tx.set(Setting::TagKey, tag_key.expose()).await?;
    if tx.organization(FIRST_ORGANIZATION).await?.is_none() {
        let first = Organization {
            id: FIRST_ORGANIZATION,
            ..Organization::new("default", "Default", now)
        };
        tx.save_organization(&first).await?;
    }
    tx.commit_without_waiting().await?;
    store.keyed_by.get_or_init(|| {
        [
            (Setting::KeyFingerprint, fingerprint),
            (Setting::TagKey, tag_key.expose().into()),
        ]
    });
    Ok(Keyring::new(key, &tag_key))
}

fn mailer(config: &Config) -> Result<Option<Mailer>, OpenError> {
    let mailer = config.mail.as_ref().map(Mailer::new).transpose();
    mailer.map_err(|error| OpenError::Mail(error.to_string()))
}

fn shared_counters(config: &Config) -> Result<Option<Counters>, OpenError> {
    let Some(url) = &config.redis_url else {
        return Ok(None);
    };
    let trusted = config.redis_ca.as_deref();
    let needs_tls = trusted.is_some() || url.expose().starts_with("rediss:");
    let tls = needs_tls.then(|| tls::client(trusted)).transpose();
    let tls = tls.map_err(OpenError::RedisCa)?;
    Ok(Some(Counters::new(url, tls)?))
}
