//! Making and changing single sign-on providers. A provider that an `org_admin` saved reaches no
//! further than they do.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use serde_json::{Value, json};
use url::Url;
use uuid::Uuid;

use super::fields::{Fields, check_declared, checked_secrets, checked_settings};
use super::lookup::{PROVIDER, ProviderLookup};
use super::{inspection, limit};
use crate::config::DeclaredProvider;
use crate::identity::audit::Audit;
use crate::identity::organizations::organization_of;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Error, Result, names};
use crate::model::{
    AuditEntry, Clock, FIRST_ORGANIZATION, Protocol, Provider, ProviderSecrets, ProviderSettings,
    ProviderStatus, Timestamp,
};
use crate::outside::dial::{self, Failure};
use crate::store::{Conn, Store, Tx};

/// What admins do to providers.
pub(crate) struct Providers {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) provider_lookup: Arc<ProviderLookup>,
}

impl Providers {
    pub async fn list(&self, admin: &Admin) -> Result<Vec<Provider>> {
        let mut conn = self.store.read().await?;
        Ok(conn.providers(admin.only_organization()).await?)
    }

    pub async fn get(&self, admin: &Admin, id: Uuid) -> Result<Provider> {
        let mut conn = self.store.read().await?;
        visible(&mut conn, admin, id).await
    }

    /// An `org_admin`'s provider goes to their own organization, whichever is named.
    pub async fn add(
        &self,
        admin: &Admin,
        slug: &str,
        protocol: Protocol,
        organization: Option<Uuid>,
        fields: Fields,
    ) -> Result<Provider> {
        let own = admin.account().and_then(|account| account.organization);
        let organization = admin
            .only_organization()
            .or(organization)
            .or(own)
            .unwrap_or(FIRST_ORGANIZATION);
        let mut provider = new_provider(slug, protocol, organization, self.clock.now())?;
        self.apply(admin, &mut provider, ProviderSecrets::default(), fields)?;
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        if tx.organization(organization).await?.is_none() {
            return Err(Error::NotFound("organization"));
        }
        if tx.provider_by_slug(slug).await?.is_some() {
            return Err(Error::Taken("slug"));
        }
        self.commit(tx, admin, "provider_created", provider).await
    }

    pub async fn change(&self, admin: &Admin, id: Uuid, fields: Fields) -> Result<Provider> {
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        let mut provider = changeable(&mut tx, admin, id).await?;
        let secrets = self.provider_lookup.secrets(&provider)?;
        self.apply(admin, &mut provider, secrets, fields)?;
        self.commit(tx, admin, "provider_changed", provider).await
    }

    pub async fn delete(&self, admin: &Admin, id: Uuid) -> Result<()> {
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        let provider = changeable(&mut tx, admin, id).await?;
        let deleted = Provider {
            deleted: true,
            slug: format!("{}/{id}", provider.slug),
            secrets: String::new(),
            ..provider
        };
        self.commit(tx, admin, "provider_deleted", deleted).await?;
        Ok(())
    }

    /// What was learnt of the provider, or why it cannot be used.
    pub async fn test(
        &self,
        admin: &Admin,
        id: Uuid,
    ) -> Result<std::result::Result<Value, Failure>> {
        let provider = self.get(admin, id).await?;
        let secrets = self.provider_lookup.secrets(&provider)?;
        let client = self.provider_lookup.client(&provider, &secrets);
        let report = inspection::test(client).await;
        Ok(report)
    }

    /// Makes the store agree with the config file. A provider that has left the file is switched
    /// off, and keeps its links.
    pub async fn declare(&self, declared: &[DeclaredProvider]) -> std::result::Result<(), String> {
        check_declared(declared)?;
        self.store_declared(declared)
            .await
            .map_err(|error| format!("cannot set up the providers of the config file: {error}"))
    }

    async fn store_declared(&self, declared: &[DeclaredProvider]) -> Result<()> {
        let mut tx = self.store.write().await?;
        for mut provider in tx.providers(None).await? {
            let is_in_file = declared.iter().any(|entry| entry.slug == provider.slug);
            if provider.declared && !is_in_file {
                provider.declared = false;
                provider.settings.status = ProviderStatus::Inactive;
                tx.save_provider(&provider).await?;
            }
        }
        for entry in declared {
            self.save_declared(&mut tx, entry).await?;
        }
        Ok(tx.commit_without_waiting().await?)
    }

    async fn save_declared(&self, tx: &mut Tx<'_>, entry: &DeclaredProvider) -> Result<()> {
        let organization = organization_of(tx, entry.organization.as_deref()).await?;
        let mut provider =
            new_provider(&entry.slug, entry.protocol, organization, self.clock.now())?;
        provider.declared = true;
        if let Some(stored) = tx.provider_by_slug(&entry.slug).await? {
            let may_take_over = stored.protocol == entry.protocol
                && stored.organization == organization
                && stored.limited_author.is_none();
            if !may_take_over {
                return Err(Error::Taken("slug"));
            }
            provider.id = stored.id;
            provider.created_at = stored.created_at;
        }
        let fields = entry.fields.clone();
        let no_secrets = ProviderSecrets::default();
        self.apply(&Admin::operator(), &mut provider, no_secrets, fields)?;
        tx.save_provider(&provider).await?;
        Ok(())
    }

    /// Checks the fields against what the admin may do, and writes them into the provider.
    fn apply(
        &self,
        admin: &Admin,
        provider: &mut Provider,
        old_secrets: ProviderSecrets,
        fields: Fields,
    ) -> Result<()> {
        let settings = checked_settings(&provider.settings, &fields)?;
        let mut secrets = old_secrets.clone();
        // Otherwise a secret that cannot be read could be had by sending it to a server of one's
        // own.
        if !admin.is_super() && !is_same_destination(&settings, &provider.settings) {
            secrets.oidc_client_secret = None;
            secrets.ldap_bind_password = None;
        }
        let mut secrets = checked_secrets(&secrets, &fields)?;
        require_above_granted_roles(admin, &settings)?;
        if !admin.is_super() && secrets.extra_settings.trust_email {
            if !old_secrets.extra_settings.trust_email {
                return Err(Error::Forbidden("Only a super_admin may set trust_email."));
            }
            // The trust was given to the addresses in one claim of one server.
            secrets.extra_settings.trust_email = is_same_destination(&settings, &provider.settings)
                && settings.attribute_mapping == provider.settings.attribute_mapping;
        }

        let org_admin = if admin.is_super() {
            None
        } else {
            admin.account().map(|account| account.id)
        };
        let is_cosmetic =
            substance(&settings, &secrets) == substance(&provider.settings, &old_secrets);
        let edit = limit::Edit {
            org_admin,
            is_cosmetic,
            settings: &settings,
        };
        let limit = limit::Limit::of(provider, &old_secrets).after(&edit);
        let is_lifted = provider.limited_author.is_some() && limit.author.is_none();
        if is_lifted && !fields.contains_key("extra_settings") {
            // Whoever reads a code at one of these addresses is signed in as the person who was
            // sent there.
            let redirect_uris = &mut secrets.extra_settings.allowed_redirect_uris;
            redirect_uris.retain(|uri| limit::is_loopback(uri));
        }
        provider.limited_author = limit.author;
        secrets.limited_hosts = limit.hosts;

        // A super_admin may replace the addresses one at a time, so theirs are checked only when
        // they are dialled.
        if !admin.is_super() {
            self.check_literal_addresses(provider, &settings)?;
        }
        provider.settings = settings;
        provider.updated_at = self.clock.now();
        let secrets = json!(secrets).to_string();
        provider.secrets = self.keyring.seal(PROVIDER, provider.id, &secrets);
        Ok(())
    }

    /// Host names are checked when they are dialled. An address that needs no lookup is refused
    /// now.
    fn check_literal_addresses(
        &self,
        provider: &Provider,
        settings: &ProviderSettings,
    ) -> Result<()> {
        let reach = self.provider_lookup.reach(provider);
        for url in settings.addresses() {
            if let Some(address) = literal_address(&url)
                && !reach.allows(address, true)
            {
                return Err(Error::Forbidden(
                    "Only a super_admin may name that address, \
                     unless sso_allowed_networks lists it.",
                ));
            }
        }
        Ok(())
    }

    async fn commit(
        &self,
        mut tx: Tx<'_>,
        admin: &Admin,
        action: &str,
        provider: Provider,
    ) -> Result<Provider> {
        tx.save_provider(&provider).await?;
        let event = self
            .audit
            .admin_event(admin, action, None)
            .detail(&provider.settings.name);
        let entry = AuditEntry {
            organization: Some(provider.organization),
            ..event
        };
        tx.audit(entry).await?;
        tx.commit().await?;
        Ok(provider)
    }
}

/// Whether both settings send the provider's secrets to the same server, in the same way.
fn is_same_destination(new: &ProviderSettings, old: &ProviderSettings) -> bool {
    new.oidc_issuer == old.oidc_issuer
        && new.oidc_discovery_url == old.oidc_discovery_url
        && new.ldap_url == old.ldap_url
        && new.ldap_use_tls == old.ldap_use_tls
}

fn require_above_granted_roles(admin: &Admin, settings: &ProviderSettings) -> Result<()> {
    for name in settings.role_mapping.keys() {
        if let Ok(role) = name.parse() {
            admin.require_above(role)?;
        }
    }
    admin.require_above(settings.default_role)
}

fn literal_address(url: &Url) -> Option<IpAddr> {
    let host = dial::host(url);
    if host == "localhost" {
        return Some(Ipv4Addr::LOCALHOST.into());
    }
    host.parse().ok()
}

/// All that bears on who is signed in, which leaves out how the button looks.
fn substance(settings: &ProviderSettings, secrets: &ProviderSecrets) -> Value {
    let settings = ProviderSettings {
        name: String::new(),
        description: None,
        icon_url: None,
        display_order: 0,
        ..settings.clone()
    };
    json!([settings, secrets])
}

fn new_provider(
    slug: &str,
    protocol: Protocol,
    organization: Uuid,
    now: Timestamp,
) -> Result<Provider> {
    Ok(Provider {
        id: Uuid::new_v4(),
        organization,
        slug: names::slug("slug", slug)?,
        protocol,
        settings: ProviderSettings::default(),
        secrets: String::new(),
        limited_author: None,
        declared: false,
        deleted: false,
        created_at: now,
        updated_at: now,
    })
}

async fn visible(conn: &mut Conn, admin: &Admin, id: Uuid) -> Result<Provider> {
    conn.provider(id)
        .await?
        .filter(|provider| admin.require_reach(Some(provider.organization)).is_ok())
        .ok_or(Error::NotFound("provider"))
}

async fn changeable(conn: &mut Conn, admin: &Admin, id: Uuid) -> Result<Provider> {
    let provider = visible(conn, admin, id).await?;
    if provider.declared {
        return Err(Error::Conflict(
            "This provider is declared in the config file. Change it there.",
        ));
    }
    Ok(provider)
}
