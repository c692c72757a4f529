//! Checks the fields of a provider, from the API, the pages or the config file.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use url::Url;

use crate::config::DeclaredProvider;
use crate::identity::{Error, Result, names};
use crate::model::{ExtraSettings, ProviderSecrets, ProviderSettings, Role};
use crate::outside::{ldap, tls};

/// The fields that can be set, in the order in which they are checked.
const FIELDS: &[&str] = &[
    "name",
    "description",
    "icon_url",
    "display_order",
    "status",
    "is_default",
    "jit_provisioning",
    "default_role",
    "oidc_issuer",
    "oidc_discovery_url",
    "oidc_client_id",
    "oidc_scopes",
    "ldap_url",
    "ldap_bind_dn",
    "ldap_base_dn",
    "ldap_user_search_filter",
    "ldap_group_search_filter",
    "ldap_use_tls",
    "attribute_mapping",
    "role_mapping",
    "oidc_client_secret",
    "oidc_tls_ca_cert",
    "ldap_bind_password",
    "ldap_tls_ca_cert",
    "extra_settings",
];

/// The keys of `attribute_mapping`.
const ATTRIBUTES: [&str; 6] = [
    "email",
    "username",
    "full_name",
    "groups",
    "first_name",
    "last_name",
];

/// The most that one field may take as JSON.
const FIELD_BYTES: usize = 65_536;

pub(super) type Fields = Map<String, Value>;

/// Reports the first problem of each provider in the config file, one a line.
pub(in crate::identity) fn check_declared(
    declared: &[DeclaredProvider],
) -> std::result::Result<(), String> {
    let mut problems = Vec::new();
    for (index, provider) in declared.iter().enumerate() {
        let number = index + 1;
        match check_one_declared(provider, &declared[..index]) {
            Ok(()) => {}
            Err(Error::Invalid { field, why }) => {
                problems.push(format!("sso[{number}].{field}: {why}"))
            }
            Err(error) => problems.push(format!("sso[{number}]: {error}")),
        }
    }
    if problems.is_empty() {
        Ok(())
    } else {
        Err(problems.join("\n"))
    }
}

pub(super) fn checked_settings(
    old: &ProviderSettings,
    fields: &Fields,
) -> Result<ProviderSettings> {
    let mut settings = merged(old, fields)?;
    settings.name = names::required_label("name", &settings.name, 255)?;
    check_urls(&settings)?;
    check_filters(&settings)?;
    check_attributes(&settings)?;
    check_roles(&settings)?;
    Ok(settings)
}

pub(super) fn checked_secrets(old: &ProviderSecrets, fields: &Fields) -> Result<ProviderSecrets> {
    let secrets = merged(old, fields)?;
    for (field, pem) in [
        ("oidc_tls_ca_cert", &secrets.oidc_tls_ca_cert),
        ("ldap_tls_ca_cert", &secrets.ldap_tls_ca_cert),
    ] {
        if let Some(pem) = pem
            && tls::client(Some(pem)).is_err()
        {
            return Err(Error::invalid(field, "This must be a certificate in PEM."));
        }
    }
    check_admission(&secrets.extra_settings)?;
    Ok(secrets)
}

fn check_admission(extra: &ExtraSettings) -> Result<()> {
    let is_label =
        |label: &str| !label.is_empty() && label.chars().all(|c| c.is_alphanumeric() || c == '-');
    let is_domain = |domain: &String| domain.len() <= 253 && domain.split('.').all(is_label);
    if !extra.allowed_domains.iter().all(is_domain) {
        return Err(Error::invalid(
            "allowed_domains",
            "Each must be a domain like example.com, without @ or *.",
        ));
    }
    for group in &extra.required_groups {
        names::required_label("required_groups", group, 1024)?;
    }
    Ok(())
}

fn check_one_declared(provider: &DeclaredProvider, earlier: &[DeclaredProvider]) -> Result<()> {
    if earlier.iter().any(|other| other.slug == provider.slug) {
        return Err(Error::Taken("slug"));
    }
    names::slug("slug", &provider.slug)?;
    checked_settings(&ProviderSettings::default(), &provider.fields)?;
    checked_secrets(&ProviderSecrets::default(), &provider.fields)?;
    Ok(())
}

/// `old`, with the given fields in place of its own. A null or empty field goes back to its
/// default.
fn merged<T: Serialize + DeserializeOwned>(old: &T, fields: &Fields) -> Result<T> {
    let mut all: Fields = serde_json::from_value(json!(old)).unwrap_or_default();
    for &field in FIELDS {
        let Some(value) = fields.get(field) else {
            continue;
        };
        let text = value.to_string();
        if text.len() > FIELD_BYTES || text.contains("\\u0000") {
            return Err(Error::invalid(
                field,
                "This is too long, or holds a NUL character.",
            ));
        }
        if value.is_null() || value == "" {
            all.remove(field);
        } else {
            all.insert(field.into(), value.clone());
        }
    }
    serde_path_to_error::deserialize(Value::Object(all))
        .map_err(|error| Error::invalid(field_at(error.path()), error.inner().to_string()))
}

/// The field in which a path starts.
fn field_at(path: &serde_path_to_error::Path) -> &'static str {
    let first_segment = path.iter().next().map(ToString::to_string);
    let name = first_segment.unwrap_or_default();
    let known = FIELDS.iter().copied().find(|field| *field == name);
    known.unwrap_or("name")
}

fn check_urls(settings: &ProviderSettings) -> Result<()> {
    let web = ["http", "https"];
    for (field, url, schemes) in [
        ("oidc_issuer", &settings.oidc_issuer, web),
        ("oidc_discovery_url", &settings.oidc_discovery_url, web),
        ("ldap_url", &settings.ldap_url, ["ldap", "ldaps"]),
    ] {
        if let Some(url) = url
            && !is_plain_url(url, &schemes)
        {
            let [plain, secure] = schemes;
            let why = format!("This must be a URL that starts with {plain}:// or {secure}://.");
            return Err(Error::invalid(field, why));
        }
    }
    Ok(())
}

/// Whether the URL has one of these schemes, a host, and no credentials.
fn is_plain_url(text: &str, schemes: &[&str]) -> bool {
    let Ok(url) = Url::parse(text) else {
        return false;
    };
    schemes.contains(&url.scheme())
        && url.has_host()
        && url.username().is_empty()
        && url.password().is_none()
}

fn check_filters(settings: &ProviderSettings) -> Result<()> {
    check_filter(
        "ldap_user_search_filter",
        settings.ldap_user_search_filter.as_deref(),
        &["{username}"],
    )?;
    check_filter(
        "ldap_group_search_filter",
        settings.ldap_group_search_filter.as_deref(),
        &["{username}", "{dn}"],
    )
}

/// A filter must name the person by one of `placeholders`.
fn check_filter(field: &'static str, filter: Option<&str>, placeholders: &[&str]) -> Result<()> {
    let Some(filter) = filter else {
        return Ok(());
    };
    let names_person = placeholders.iter().any(|name| filter.contains(name));
    if !ldap::is_filter(filter) || !names_person {
        return Err(Error::invalid(
            field,
            "This must be an LDAP filter that holds {username} or, for groups, {dn}.",
        ));
    }
    Ok(())
}

fn check_attributes(settings: &ProviderSettings) -> Result<()> {
    let mut mapped = settings.attribute_mapping.keys();
    if !mapped.all(|attribute| ATTRIBUTES.contains(&attribute.as_str())) {
        return Err(Error::invalid(
            "attribute_mapping",
            "This maps email, username, full_name and groups only.",
        ));
    }
    Ok(())
}

fn check_roles(settings: &ProviderSettings) -> Result<()> {
    let mut mapped = settings
        .role_mapping
        .keys()
        .map(|role| role.parse::<Role>());
    let all_grantable = mapped.all(|role| role.is_ok_and(|role| role != Role::SuperAdmin));
    if !all_grantable || settings.default_role == Role::SuperAdmin {
        return Err(Error::Impossible(
            "A provider can grant viewer, operator, site_admin or org_admin, and no other role.",
        ));
    }
    Ok(())
}
