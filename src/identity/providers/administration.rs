//! Making and changing single sign-on providers. One that an `org_admin` saved reaches no further than they do.

use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::limit;
use crate::config::DeclaredProvider;
use crate::identity::organizations::organization_of;
use crate::identity::{Admin, Error, Identity, Result, names};
use crate::model::{
    AuditEntry, FIRST_ORGANIZATION, Protocol, Provider, ProviderSecrets, ProviderSettings, ProviderStatus, Role,
    Timestamp,
};
use crate::outside::dial::{self, Failure, Reach};
use crate::outside::{ldap, oidc, tls};
use crate::store::{Conn, Tx};

pub(in crate::identity) const PROVIDER: &str = "provider";
const FIELDS: &str = "name description icon_url display_order status jit_provisioning default_role oidc_issuer \
    oidc_discovery_url oidc_client_id oidc_scopes ldap_url ldap_bind_dn ldap_base_dn ldap_user_search_filter \
    ldap_group_search_filter ldap_use_tls attribute_mapping role_mapping oidc_client_secret oidc_tls_ca_cert \
    ldap_bind_password ldap_tls_ca_cert extra_settings";

type Fields = Map<String, Value>;

impl Identity {
    /// The active ones of an organization: the first, unless a slug names another. None before setup.
    pub async fn offered_providers(&self, organization: Option<&str>) -> Result<Vec<Provider>> {
        if !self.setup_done().await? {
            return Ok(Vec::new());
        }
        let mut conn = self.store.read().await?;
        let found = match organization {
            Some(slug) => conn.organization_by_slug(slug).await?,
            None => conn.organization(FIRST_ORGANIZATION).await?,
        };
        let Some(organization) = found.filter(|it| it.active) else { return Ok(Vec::new()) };
        let all = conn.providers(Some(organization.id)).await?;
        Ok(all.into_iter().filter(|it| it.settings.status == ProviderStatus::Active).collect())
    }

    pub async fn providers(&self, admin: &Admin) -> Result<Vec<Provider>> {
        Ok(self.store.read().await?.providers(admin.only_organization()).await?)
    }

    pub async fn provider(&self, admin: &Admin, id: Uuid) -> Result<Provider> {
        visible(&mut self.store.read().await?, admin, id).await
    }

    /// The part of its write-only fields that is no secret, for the form that edits it.
    pub fn provider_extras(&self, provider: &Provider) -> Result<crate::model::ExtraSettings> {
        Ok(self.provider_secrets(provider)?.extra_settings)
    }

    /// An `org_admin`'s goes to their own organization, whichever is named.
    pub async fn add_provider(
        &self,
        admin: &Admin,
        slug: &str,
        protocol: Protocol,
        organization: Option<Uuid>,
        fields: Fields,
    ) -> Result<Provider> {
        let own = admin.account().and_then(|account| account.organization);
        let organization = admin.only_organization().or(organization).or(own).unwrap_or(FIRST_ORGANIZATION);
        let mut provider = new_provider(slug, protocol, organization, self.now())?;
        self.apply(admin, &mut provider, ProviderSecrets::default(), fields)?;
        let mut tx = self.begin_for(admin).await?;
        tx.organization(organization).await?.ok_or(Error::NotFound("organization"))?;
        if tx.provider_by_slug(slug).await?.is_some() {
            return Err(Error::Taken("slug"));
        }
        self.commit_provider(tx, admin, "provider_created", provider).await
    }

    pub async fn change_provider(&self, admin: &Admin, id: Uuid, fields: Fields) -> Result<Provider> {
        let mut tx = self.begin_for(admin).await?;
        let mut provider = changeable(&mut tx, admin, id).await?;
        let secrets = self.provider_secrets(&provider)?;
        self.apply(admin, &mut provider, secrets, fields)?;
        self.commit_provider(tx, admin, "provider_changed", provider).await
    }

    pub async fn delete_provider(&self, admin: &Admin, id: Uuid) -> Result<()> {
        let mut tx = self.begin_for(admin).await?;
        let provider = changeable(&mut tx, admin, id).await?;
        let gone =
            Provider { deleted: true, slug: format!("{}/{id}", provider.slug), secrets: String::new(), ..provider };
        self.commit_provider(tx, admin, "provider_deleted", gone).await.map(drop)
    }

    /// What was learnt of the provider, or why it cannot be used.
    pub async fn test_provider(&self, admin: &Admin, id: Uuid) -> Result<std::result::Result<Value, Failure>> {
        let provider = self.provider(admin, id).await?;
        let (settings, secrets, reach) =
            (&provider.settings, &self.provider_secrets(&provider)?, self.reach(&provider));
        Ok(match provider.protocol {
            Protocol::Oidc => oidc::Client { settings, secrets, reach }.test().await.map(|found| json!(found)),
            Protocol::Ldap => {
                ldap::Directory { settings, secrets, reach }.test().await.map(|found| json!({ "server_info": found }))
            }
        })
    }

    /// Makes the store agree with the config file. One that has left the file is switched off, and keeps its links.
    pub async fn declare_providers(&self, declared: &[DeclaredProvider]) -> std::result::Result<(), String> {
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
            let mut provider =
                Provider { declared: true, ..new_provider(&it.slug, it.protocol, organization, self.now())? };
            if let Some(known) = tx.provider_by_slug(&it.slug).await? {
                if (known.protocol, known.organization, known.limited_author) != (it.protocol, organization, None) {
                    return Err(Error::Taken("slug"));
                }
                (provider.id, provider.created_at) = (known.id, known.created_at);
            }
            self.apply(&Admin::operator(), &mut provider, ProviderSecrets::default(), it.fields.clone())?;
            tx.save_provider(&provider).await?;
        }
        Ok(tx.commit().await?)
    }

    /// A provider that may sign people in now.
    pub(in crate::identity) async fn usable(
        &self,
        conn: &mut Conn,
        found: Option<Provider>,
        protocol: Protocol,
    ) -> Result<Provider> {
        let provider = found.filter(|it| it.protocol == protocol).ok_or(Error::NotFound("provider"))?;
        let is_open = conn.state().await?.setup_done()
            && conn.organization(provider.organization).await?.is_some_and(|it| it.active);
        if !is_open || provider.settings.status != ProviderStatus::Active {
            return Err(Error::Forbidden("This provider is not active."));
        }
        Ok(provider)
    }

    pub(in crate::identity) async fn usable_by_slug(&self, slug: &str, protocol: Protocol) -> Result<Provider> {
        let mut conn = self.store.read().await?;
        let found = conn.provider_by_slug(slug).await?;
        self.usable(&mut conn, found, protocol).await
    }

    pub(in crate::identity) fn provider_secrets(&self, provider: &Provider) -> Result<ProviderSecrets> {
        let text = self.keyring.open(PROVIDER, provider.id, &provider.secrets);
        text.and_then(|text| serde_json::from_str(text.expose()).ok()).ok_or(Error::Unsealable)
    }

    pub(in crate::identity) fn reach(&self, provider: &Provider) -> Reach<'_> {
        if provider.limited_author.is_some() { Reach::Limited(&self.sso_allowed_networks) } else { Reach::Anywhere }
    }

    fn apply(
        &self,
        admin: &Admin,
        provider: &mut Provider,
        old_secrets: ProviderSecrets,
        fields: Fields,
    ) -> Result<()> {
        let route = |it: &ProviderSettings| {
            (it.oidc_issuer.clone(), it.oidc_discovery_url.clone(), it.ldap_url.clone(), it.ldap_use_tls)
        };
        let settings = checked_settings(&provider.settings, &fields)?;
        let mut secrets = old_secrets.clone();
        // Otherwise a secret that cannot be read could be had by sending it to a server of one's own.
        if !admin.is_super() && route(&settings) != route(&provider.settings) {
            secrets.oidc_client_secret = None;
            secrets.ldap_bind_password = None;
        }
        let mut secrets = checked_secrets(&secrets, &fields)?;
        for role in settings.role_mapping.keys().filter_map(|role| role.parse().ok()).chain([settings.default_role]) {
            admin.require_above(role)?;
        }

        let edit = limit::Edit {
            org_admin: admin.account().filter(|_| !admin.is_super()).map(|account| account.id),
            is_cosmetic: substance(&settings, &secrets) == substance(&provider.settings, &old_secrets),
            settings: &settings,
        };
        let limit = limit::Limit::of(provider, &old_secrets).after(&edit);
        let is_lifted = provider.limited_author.is_some() && limit.author.is_none();
        if is_lifted && !fields.contains_key("extra_settings") {
            // Whoever reads a code at one of these addresses is signed in as the person who was sent there.
            secrets.extra_settings.allowed_redirect_uris.retain(|uri| limit::is_loopback(uri));
        }
        provider.limited_author = limit.author;
        secrets.limited_hosts = limit.hosts;

        // A super_admin may replace the addresses one at a time, so theirs are judged only when they are dialled.
        for url in settings.addresses().filter(|_| !admin.is_super()) {
            // Names are judged when they are dialled. What is plain already is refused now.
            let literal =
                dial::host(&url).parse().ok().or((dial::host(&url) == "localhost").then(|| [127, 0, 0, 1].into()));
            if literal.is_some_and(|address| !self.reach(provider).allows(address, true)) {
                return Err(Error::Forbidden(
                    "Only a super_admin may name that address, unless sso_allowed_networks lists it.",
                ));
            }
        }
        (provider.settings, provider.updated_at) = (settings, self.now());
        provider.secrets = self.keyring.seal(PROVIDER, provider.id, &json!(secrets).to_string());
        Ok(())
    }

    async fn commit_provider(
        &self,
        mut tx: Tx<'_>,
        admin: &Admin,
        action: &str,
        provider: Provider,
    ) -> Result<Provider> {
        tx.save_provider(&provider).await?;
        let event = self.admin_event(admin, action, None).detail(&provider.settings.name);
        tx.audit(AuditEntry { organization: Some(provider.organization), ..event }).await?;
        tx.commit().await?;
        Ok(provider)
    }
}

pub(in crate::identity) fn check_declared(declared: &[DeclaredProvider]) -> std::result::Result<(), String> {
    let problem = |(index, it): (usize, &DeclaredProvider)| {
        let is_repeat = declared[..index].iter().any(|earlier| earlier.slug == it.slug);
        let slug = if is_repeat { Err(Error::Taken("slug")) } else { names::slug("slug", &it.slug) };
        let checked = slug
            .and(checked_settings(&Default::default(), &it.fields))
            .and(checked_secrets(&Default::default(), &it.fields));
        checked.err().map(|error| match &error {
            Error::Invalid { field, why } => format!("sso[{}].{field}: {why}", index + 1),
            _ => format!("sso[{}]: {error}", index + 1),
        })
    };
    declared.iter().enumerate().filter_map(problem).reduce(|all, next| format!("{all}\n{next}")).map_or(Ok(()), Err)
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

fn new_provider(slug: &str, protocol: Protocol, organization: Uuid, now: Timestamp) -> Result<Provider> {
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
        .ok_or(Error::Conflict("This provider is declared in the config file. Change it there."))
}

/// `old`, with the given fields in place of its own. A null or empty one goes back to its default.
fn merged<T: serde::Serialize + serde::de::DeserializeOwned>(old: &T, fields: &Fields) -> Result<T> {
    let mut all: Fields = serde_json::from_value(json!(old)).unwrap_or_default();
    for (field, value) in FIELDS.split(' ').filter_map(|field| Some((field, fields.get(field)?))) {
        let text = value.to_string();
        if text.len() > 65_536 || text.contains("\\u0000") {
            return Err(Error::invalid(field, "This is too long, or holds a NUL character."));
        }
        match value.is_null() || value == "" {
            true => all.remove(field),
            false => all.insert(field.into(), value.clone()),
        };
    }
    serde_path_to_error::deserialize(Value::Object(all)).map_err(|error| {
        let top = error.path().iter().next().map(ToString::to_string).unwrap_or_default();
        Error::invalid(FIELDS.split(' ').find(|field| *field == top).unwrap_or("name"), error.inner().to_string())
    })
}

fn checked_settings(old: &ProviderSettings, fields: &Fields) -> Result<ProviderSettings> {
    let mut it = merged(old, fields)?;
    it.name = names::required_label("name", &it.name, 255)?;
    let web = ["http", "https"];
    for (field, url, schemes) in [
        ("oidc_issuer", &it.oidc_issuer, web),
        ("oidc_discovery_url", &it.oidc_discovery_url, web),
        ("ldap_url", &it.ldap_url, ["ldap", "ldaps"]),
    ] {
        let is_plain = |url: url::Url| {
            schemes.contains(&url.scheme()) && url.has_host() && url.username().is_empty() && url.password().is_none()
        };
        if url.as_ref().is_some_and(|url| !url::Url::parse(url).is_ok_and(is_plain)) {
            return Err(Error::invalid(
                field,
                format!("This must be a URL that starts with {}:// or {}://.", schemes[0], schemes[1]),
            ));
        }
    }
    for (field, filter) in [
        ("ldap_user_search_filter", &it.ldap_user_search_filter),
        ("ldap_group_search_filter", &it.ldap_group_search_filter),
    ] {
        let names_someone =
            |filter: &str| filter.contains("{username}") || field.contains("group") && filter.contains("{dn}");
        if filter.as_ref().is_some_and(|filter| !ldap::is_filter(filter) || !names_someone(filter)) {
            return Err(Error::invalid(
                field,
                "This must be an LDAP filter that holds {username} or, for groups, {dn}.",
            ));
        }
    }
    if !it
        .attribute_mapping
        .keys()
        .all(|field| ["email", "username", "full_name", "groups", "first_name", "last_name"].contains(&field.as_str()))
    {
        return Err(Error::invalid("attribute_mapping", "This maps email, username, full_name and groups only."));
    }
    let is_grantable = |role: &str| role.parse().is_ok_and(|role: Role| role != Role::SuperAdmin);
    if !it.role_mapping.keys().all(|role| is_grantable(role)) || it.default_role == Role::SuperAdmin {
        return Err(Error::Impossible(
            "A provider can grant viewer, operator, site_admin or org_admin, and no other role.",
        ));
    }
    Ok(it)
}

fn checked_secrets(old: &ProviderSecrets, fields: &Fields) -> Result<ProviderSecrets> {
    let it = merged(old, fields)?;
    for (field, pem) in [("oidc_tls_ca_cert", &it.oidc_tls_ca_cert), ("ldap_tls_ca_cert", &it.ldap_tls_ca_cert)] {
        if pem.clone().is_some_and(|pem| tls::client(&tls::Trust::Pem(pem)).is_err()) {
            return Err(Error::invalid(field, "This must be a certificate in PEM."));
        }
    }
    Ok(it)
}
