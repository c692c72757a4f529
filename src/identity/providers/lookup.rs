//! Which providers are in use, and their secrets.

use std::sync::Arc;

use ipnet::IpNet;

use crate::identity::accounts::setup::Setup;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{
    ExtraSettings, FIRST_ORGANIZATION, OutboundProxy, Protocol, Provider, ProviderSecrets,
    ProviderStatus,
};
use crate::outside::dial::Reach;
use crate::outside::providers::oauth::Client;
use crate::store::{Conn, Store};

/// The purpose for which the keyring seals a provider's secrets.
pub(in crate::identity) const PROVIDER: &str = "provider";

/// Finds the providers that may sign people in, and what is needed to call them.
pub(crate) struct ProviderLookup {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) setup: Arc<Setup>,
    pub(in crate::identity) sso_allowed_networks: Vec<IpNet>,
    pub(in crate::identity) proxy: Option<OutboundProxy>,
}

impl ProviderLookup {
    /// The active providers of an organization: the first, unless a slug names another. None before
    /// setup.
    pub async fn offered(&self, organization: Option<&str>) -> Result<Vec<Provider>> {
        if !self.setup.is_done().await? {
            return Ok(Vec::new());
        }
        let mut conn = self.store.read().await?;
        let found = match organization {
            Some(slug) => conn.organization_by_slug(slug).await?,
            None => conn.organization(FIRST_ORGANIZATION).await?,
        };
        let Some(organization) = found.filter(|organization| organization.active) else {
            return Ok(Vec::new());
        };
        let mut providers = conn.providers(Some(organization.id)).await?;
        providers.retain(|provider| provider.settings.status == ProviderStatus::Active);
        Ok(providers)
    }

    /// The provider to which the sign-in page goes straight. An `org_admin`'s never is: other
    /// admins would be sent to it too.
    pub async fn default_provider(&self, organization: Option<&str>) -> Result<Option<Provider>> {
        let offered = self.offered(organization).await?;
        Ok(offered.into_iter().find(|provider| {
            provider.settings.is_default
                && provider.protocol.redirects()
                && provider.limited_author.is_none()
        }))
    }

    /// The part of a provider's write-only fields that is no secret, for the form that edits it.
    pub fn extra_settings(&self, provider: &Provider) -> Result<ExtraSettings> {
        Ok(self.secrets(provider)?.extra_settings)
    }

    /// A provider that may sign people in now, by the same steps as `protocol`.
    pub(in crate::identity) async fn usable(
        &self,
        conn: &mut Conn,
        found: Option<Provider>,
        protocol: Protocol,
    ) -> Result<Provider> {
        const INACTIVE: Error = Error::Forbidden("This provider is not active.");
        let provider = found
            .filter(|provider| provider.protocol.redirects() == protocol.redirects())
            .ok_or(Error::NotFound("provider"))?;
        if !conn.state().await?.setup_done() {
            return Err(INACTIVE);
        }
        let organization = conn.organization(provider.organization).await?;
        let is_organization_active = organization.is_some_and(|organization| organization.active);
        if !is_organization_active || provider.settings.status != ProviderStatus::Active {
            return Err(INACTIVE);
        }
        Ok(provider)
    }

    pub(in crate::identity) async fn usable_by_slug(
        &self,
        slug: &str,
        protocol: Protocol,
    ) -> Result<Provider> {
        let mut conn = self.store.read().await?;
        let found = conn.provider_by_slug(slug).await?;
        self.usable(&mut conn, found, protocol).await
    }

    pub(in crate::identity) fn secrets(&self, provider: &Provider) -> Result<ProviderSecrets> {
        open_secrets(&self.keyring, provider)
    }

    pub(in crate::identity) fn client<'a>(
        &'a self,
        provider: &'a Provider,
        secrets: &'a ProviderSecrets,
    ) -> Client<'a> {
        Client {
            protocol: provider.protocol,
            settings: &provider.settings,
            secrets,
            reach: self.reach(provider),
            proxy: self.proxy.as_ref(),
        }
    }

    /// The addresses that may be dialled for this provider.
    pub(in crate::identity) fn reach(&self, provider: &Provider) -> Reach<'_> {
        if provider.limited_author.is_some() {
            Reach::Limited(&self.sso_allowed_networks)
        } else {
            Reach::Anywhere
        }
    }
}

pub(super) fn open_secrets(keyring: &Keyring, provider: &Provider) -> Result<ProviderSecrets> {
    let text = keyring
        .open(PROVIDER, provider.id, &provider.secrets)
        .ok_or(Error::Unsealable)?;
    serde_json::from_str(text.expose()).map_err(|_| Error::Unsealable)
}
