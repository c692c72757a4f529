//! Which providers are in use, and their secrets.

use std::sync::Arc;

use ipnet::IpNet;

use crate::identity::accounts::setup::Setup;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{FIRST_ORGANIZATION, Protocol, Provider, ProviderSecrets, ProviderStatus};
use crate::outside::dial::Reach;
use crate::store::{Conn, Store};

pub(in crate::identity) const PROVIDER: &str = "provider";

/// Finds the providers that may sign people in, and what is needed to call them.
pub(crate) struct ProviderLookup {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) setup: Arc<Setup>,
    pub(in crate::identity) sso_allowed_networks: Vec<IpNet>,
}

impl ProviderLookup {
    /// The active ones of an organization: the first, unless a slug names another. None before setup.
    pub async fn offered(&self, organization: Option<&str>) -> Result<Vec<Provider>> {
        if !self.setup.is_done().await? {
            return Ok(Vec::new());
        }
        let mut conn = self.store.read().await?;
        let found = match organization {
            Some(slug) => conn.organization_by_slug(slug).await?,
            None => conn.organization(FIRST_ORGANIZATION).await?,
        };
        let Some(organization) = found.filter(|it| it.active) else {
            return Ok(Vec::new());
        };
        let all = conn.providers(Some(organization.id)).await?;
        Ok(all
            .into_iter()
            .filter(|it| it.settings.status == ProviderStatus::Active)
            .collect())
    }

    /// The part of its write-only fields that is no secret, for the form that edits it.
    pub fn extra_settings(&self, provider: &Provider) -> Result<crate::model::ExtraSettings> {
        Ok(self.secrets(provider)?.extra_settings)
    }

    /// A provider that may sign people in now.
    pub(in crate::identity) async fn usable(
        &self,
        conn: &mut Conn,
        found: Option<Provider>,
        protocol: Protocol,
    ) -> Result<Provider> {
        let provider = found
            .filter(|it| it.protocol == protocol)
            .ok_or(Error::NotFound("provider"))?;
        let is_open = conn.state().await?.setup_done()
            && conn
                .organization(provider.organization)
                .await?
                .is_some_and(|it| it.active);
        if !is_open || provider.settings.status != ProviderStatus::Active {
            return Err(Error::Forbidden("This provider is not active."));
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
        let text = self.keyring.open(PROVIDER, provider.id, &provider.secrets);
        text.and_then(|text| serde_json::from_str(text.expose()).ok())
            .ok_or(Error::Unsealable)
    }

    pub(in crate::identity) fn reach(&self, provider: &Provider) -> Reach<'_> {
        if provider.limited_author.is_some() {
            Reach::Limited(&self.sso_allowed_networks)
        } else {
            Reach::Anywhere
        }
    }
}
