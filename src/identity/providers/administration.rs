//! Making and changing single sign-on providers. One that an `org_admin` saved reaches no further than they do.

use std::sync::Arc;

use serde_json::{Value, json};
use uuid::Uuid;

use super::fields::{Fields, check_declared, checked_secrets, checked_settings};
use super::limit;
use super::lookup::{PROVIDER, ProviderLookup};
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
use crate::outside::{ldap, oidc};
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
        Ok(self
            .store
            .read()
            .await?
            .providers(admin.only_organization())
            .await?)
    }

    pub async fn get(&self, admin: &Admin, id: Uuid) -> Result<Provider> {
        visible(&mut self.store.read().await?, admin, id).await
    }

    /// An `org_admin`'s goes to their own organization, whichever is named.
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
        let mut tx = self.transactions.begin_for(admin).await?;
        tx.organization(organization)
            .await?
            .ok_or(Error::NotFound("organization"))?;
        if tx.provider_by_slug(slug).await?.is_some() {
            return Err(Error::Taken("slug"));
        }
        self.commit(tx, admin, "provider_created", provider).await
    }

    pub async fn change(&self, admin: &Admin, id: Uuid, fields: Fields) -> Result<Provider> {
        let mut tx = self.transactions.begin_for(admin).await?;
        let mut provider = changeable(&mut tx, admin, id).await?;
        let secrets = self.provider_lookup.secrets(&provider)?;
        self.apply(admin, &mut provider, secrets, fields)?;
        self.commit(tx, admin, "provider_changed", provider).await
    }

    pub async fn delete(&self, admin: &Admin, id: Uuid) -> Result<()> {
        let mut tx = self.transactions.begin_for(admin).await?;
        let provider = changeable(&mut tx, admin, id).await?;
        let gone = Provider {
            deleted: true,
            slug: format!("{}/{id}", provider.slug),
            secrets: String::new(),
            ..provider
        };
        self.commit(tx, admin, "provider_deleted", gone)
            .await
            .map(drop)
    }

    /// What was learnt of the provider, or why it cannot be used.
    pub async fn test(
        &self,
        admin: &Admin,
        id: Uuid,
    ) -> Result<std::result::Result<Value, Failure>> {
        let provider = self.get(admin, id).await?;
        let (settings, secrets, reach) = (
            &provider.settings,
            &self.provider_lookup.secrets(&provider)?,
            self.provider_lookup.reach(&provider),
        );
        Ok(match provider.protocol {
            Protocol::Oidc => oidc::Client {
                settings,
                secrets,
                reach,
            }
            .test()
            .await
            .map(|found| json!(found)),
            Protocol::Ldap => ldap::Directory {
                settings,
                secrets,
                reach,
            }
            .test()
            .await
            .map(|found| json!({ "server_info": found })),
        })
    }

    /// Makes the store agree with the config file. One that has left the file is switched off, and keeps its links.
    pub async fn declare(&self, declared: &[DeclaredProvider]) -> std::result::Result<(), String> {
        check_declared(declared)?;
        self.store_declared(declared)
            .await
            .map_err(|error| format!("cannot set up the providers of the config file: {error}"))
    }

    async fn store_declared(&self, declared: &[DeclaredProvider]) -> Result<()> {
        let mut tx = self.store.write().await?;
        for mut left in tx
            .providers(None)
            .await?
            .into_iter()
            .filter(|it| it.declared && declared.iter().all(|kept| kept.slug != it.slug))
        {
            (left.declared, left.settings.status) = (false, ProviderStatus::Inactive);
            tx.save_provider(&left).await?;
        }
        for it in declared {
            let organization = organization_of(&mut tx, it.organization.as_deref()).await?;
            let mut provider = Provider {
                declared: true,
                ..new_provider(&it.slug, it.protocol, organization, self.clock.now())?
            };
            if let Some(known) = tx.provider_by_slug(&it.slug).await? {
                if (known.protocol, known.organization, known.limited_author)
                    != (it.protocol, organization, None)
                {
                    return Err(Error::Taken("slug"));
                }
                (provider.id, provider.created_at) = (known.id, known.created_at);
            }
            self.apply(
                &Admin::operator(),
                &mut provider,
                ProviderSecrets::default(),
                it.fields.clone(),
            )?;
            tx.save_provider(&provider).await?;
        }
        Ok(tx.commit().await?)
    }

    fn apply(
        &self,
        admin: &Admin,
        provider: &mut Provider,
        old_secrets: ProviderSecrets,
        fields: Fields,
    ) -> Result<()> {
        let route = |it: &ProviderSettings| {
            (
                it.oidc_issuer.clone(),
                it.oidc_discovery_url.clone(),
                it.ldap_url.clone(),
                it.ldap_use_tls,
            )
        };
        let settings = checked_settings(&provider.settings, &fields)?;
        let mut secrets = old_secrets.clone();
        // Otherwise a secret that cannot be read could be had by sending it to a server of one's own.
        if !admin.is_super() && route(&settings) != route(&provider.settings) {
            secrets.oidc_client_secret = None;
            secrets.ldap_bind_password = None;
        }
        let mut secrets = checked_secrets(&secrets, &fields)?;
        for role in settings
            .role_mapping
            .keys()
            .filter_map(|role| role.parse().ok())
            .chain([settings.default_role])
        {
            admin.require_above(role)?;
        }

        let edit = limit::Edit {
            org_admin: admin
                .account()
                .filter(|_| !admin.is_super())
                .map(|account| account.id),
            is_cosmetic: substance(&settings, &secrets)
                == substance(&provider.settings, &old_secrets),
            settings: &settings,
        };
        let limit = limit::Limit::of(provider, &old_secrets).after(&edit);
        let is_lifted = provider.limited_author.is_some() && limit.author.is_none();
        if is_lifted && !fields.contains_key("extra_settings") {
            // Whoever reads a code at one of these addresses is signed in as the person who was sent there.
            secrets
                .extra_settings
                .allowed_redirect_uris
                .retain(|uri| limit::is_loopback(uri));
        }
        provider.limited_author = limit.author;
        secrets.limited_hosts = limit.hosts;

        // A super_admin may replace the addresses one at a time, so theirs are judged only when they are dialled.
        for url in settings.addresses().filter(|_| !admin.is_super()) {
            // Names are judged when they are dialled. What is plain already is refused now.
            let literal = dial::host(&url)
                .parse()
                .ok()
                .or((dial::host(&url) == "localhost").then(|| [127, 0, 0, 1].into()));
            if literal
                .is_some_and(|address| !self.provider_lookup.reach(provider).allows(address, true))
            {
                return Err(Error::Forbidden(
                    "Only a super_admin may name that address, unless sso_allowed_networks lists it.",
                ));
            }
        }
        (provider.settings, provider.updated_at) = (settings, self.clock.now());
        provider.secrets = self
            .keyring
            .seal(PROVIDER, provider.id, &json!(secrets).to_string());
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
        tx.audit(AuditEntry {
            organization: Some(provider.organization),
            ..event
        })
        .await?;
        tx.commit().await?;
        Ok(provider)
    }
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
        .filter(|it| admin.require_reach(Some(it.organization)).is_ok())
        .ok_or(Error::NotFound("provider"))
}

async fn changeable(conn: &mut Conn, admin: &Admin, id: Uuid) -> Result<Provider> {
    Some(visible(conn, admin, id).await?)
        .filter(|it| !it.declared)
        .ok_or(Error::Conflict(
            "This provider is declared in the config file. Change it there.",
        ))
}
