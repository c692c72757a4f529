//! Tests providers without signing anyone in, also for a command that must not write to the store.

use serde_json::{Value, json};

use super::fields::{check_declared, checked_secrets, checked_settings};
use super::lookup::open_secrets;
use crate::config::{Config, DeclaredProvider};
use crate::identity::OpenError;
use crate::identity::secrets::key_file;
use crate::identity::secrets::keyring::Keyring;
use crate::model::{
    Protocol, ProviderSecrets, ProviderSettings, ProviderStatus, Secret, Timestamp,
};
use crate::outside::dial::{Failure, Reach};
use crate::outside::ldap;
use crate::outside::providers::github::GitHub;
use crate::outside::providers::oauth::Client;
use crate::outside::providers::oidc::Oidc;
use crate::store::Store;

/// A provider of the config file or of the store, ready to be tested.
pub(crate) struct InspectedProvider {
    pub slug: String,
    pub is_declared: bool,
    protocol: Protocol,
    settings: ProviderSettings,
    secrets: ProviderSecrets,
    /// An `org_admin` saved its address, so the operator's test reaches no further than they do.
    is_limited: bool,
}

impl InspectedProvider {
    /// Those of the config file that are not switched off.
    pub fn declared(config: &Config) -> Result<Vec<Self>, OpenError> {
        check_declared(&config.providers).map_err(OpenError::Provider)?;
        let mut providers = Vec::new();
        for entry in &config.providers {
            let provider = Self::from_file(entry);
            providers.push(provider.map_err(|error| OpenError::Provider(error.to_string()))?);
        }
        providers.retain(|provider| provider.settings.status != ProviderStatus::Inactive);
        Ok(providers)
    }

    /// Those that admins have made, and not switched off. It creates and changes nothing.
    pub async fn stored(config: &Config) -> Result<Vec<Self>, OpenError> {
        if !Store::may_exist(config) {
            return Ok(Vec::new());
        }
        let (store, fingerprint) = Store::connect(config).await?;
        let providers = match &fingerprint {
            Some(fingerprint) => Self::read(&store, config, fingerprint).await,
            None => Ok(Vec::new()),
        };
        store.close().await;
        providers
    }

    pub async fn test(&self, config: &Config) -> Result<(), Failure> {
        test(self.client(config)).await.map(drop)
    }

    /// What the clock of an OpenID provider shows.
    pub async fn server_time(&self, config: &Config) -> Option<Timestamp> {
        if self.protocol != Protocol::Oidc {
            return None;
        }
        Oidc(self.client(config)).server_time().await
    }

    fn from_file(entry: &DeclaredProvider) -> crate::identity::Result<Self> {
        Ok(Self {
            slug: entry.slug.clone(),
            is_declared: true,
            protocol: entry.protocol,
            settings: checked_settings(&ProviderSettings::default(), &entry.fields)?,
            secrets: checked_secrets(&ProviderSecrets::default(), &entry.fields)?,
            is_limited: false,
        })
    }

    async fn read(
        store: &Store,
        config: &Config,
        fingerprint: &str,
    ) -> Result<Vec<Self>, OpenError> {
        let key = key_file::secret_key(config, Some(fingerprint))?;
        let keyring = Keyring::new(&key, &Secret::default());
        let mut conn = store.read().await?;
        let mut providers = Vec::new();
        for provider in conn.providers(None).await? {
            let is_in_file = config.providers.iter().any(|it| it.slug == provider.slug);
            let is_off = provider.settings.status == ProviderStatus::Inactive;
            if provider.declared || is_in_file || is_off {
                continue;
            }
            let secrets = open_secrets(&keyring, &provider)
                .map_err(|error| OpenError::Provider(format!("{}: {error}", provider.slug)))?;
            providers.push(Self {
                slug: provider.slug,
                is_declared: false,
                protocol: provider.protocol,
                settings: provider.settings,
                secrets,
                is_limited: provider.limited_author.is_some(),
            });
        }
        Ok(providers)
    }

    fn client<'a>(&'a self, config: &'a Config) -> Client<'a> {
        let reach = if self.is_limited {
            Reach::Limited(&config.sso_allowed_networks)
        } else {
            Reach::Anywhere
        };
        Client {
            protocol: self.protocol,
            settings: &self.settings,
            secrets: &self.secrets,
            reach,
            proxy: config.outbound_proxy.as_ref(),
        }
    }
}

/// What was learnt of the provider, or why it cannot be used.
pub(super) async fn test(client: Client<'_>) -> Result<Value, Failure> {
    match client.protocol {
        Protocol::Oidc => {
            let found = Oidc(client).test().await?;
            Ok(json!(found))
        }
        Protocol::GitHub => {
            GitHub(client).test().await?;
            Ok(json!({}))
        }
        Protocol::Ldap => {
            let directory = ldap::Directory {
                settings: client.settings,
                secrets: client.secrets,
                reach: client.reach,
            };
            let found = directory.test().await?;
            Ok(json!({ "server_info": found }))
        }
    }
}
