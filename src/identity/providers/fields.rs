//! Checks the fields of a provider, from the API, the pages or the config file.

use serde_json::{Map, Value, json};

use crate::config::DeclaredProvider;
use crate::identity::{Error, Result, names};
use crate::model::{ProviderSecrets, ProviderSettings, Role};
use crate::outside::{ldap, tls};

const FIELDS: &str = "name description icon_url display_order status jit_provisioning default_role oidc_issuer \
    oidc_discovery_url oidc_client_id oidc_scopes ldap_url ldap_bind_dn ldap_base_dn ldap_user_search_filter \
    ldap_group_search_filter ldap_use_tls attribute_mapping role_mapping oidc_client_secret oidc_tls_ca_cert \
    ldap_bind_password ldap_tls_ca_cert extra_settings";

pub(super) type Fields = Map<String, Value>;

pub(in crate::identity) fn check_declared(
    declared: &[DeclaredProvider],
) -> std::result::Result<(), String> {
    let problem = |(index, it): (usize, &DeclaredProvider)| {
        let is_repeat = declared[..index]
            .iter()
            .any(|earlier| earlier.slug == it.slug);
        let slug = if is_repeat {
            Err(Error::Taken("slug"))
        } else {
            names::slug("slug", &it.slug)
        };
        let checked = slug
            .and(checked_settings(&Default::default(), &it.fields))
            .and(checked_secrets(&Default::default(), &it.fields));
        checked.err().map(|error| match &error {
            Error::Invalid { field, why } => format!("sso[{}].{field}: {why}", index + 1),
            _ => format!("sso[{}]: {error}", index + 1),
        })
    };
    declared
        .iter()
        .enumerate()
        .filter_map(problem)
        .reduce(|all, next| format!("{all}\n{next}"))
        .map_or(Ok(()), Err)
}

/// `old`, with the given fields in place of its own. A null or empty one goes back to its default.
fn merged<T: serde::Serialize + serde::de::DeserializeOwned>(
    old: &T,
    fields: &Fields,
) -> Result<T> {
    let mut all: Fields = serde_json::from_value(json!(old)).unwrap_or_default();
    for (field, value) in FIELDS
        .split(' ')
        .filter_map(|field| Some((field, fields.get(field)?)))
    {
        let text = value.to_string();
        if text.len() > 65_536 || text.contains("\\u0000") {
            return Err(Error::invalid(
                field,
                "This is too long, or holds a NUL character.",
            ));
        }
        match value.is_null() || value == "" {
            true => all.remove(field),
            false => all.insert(field.into(), value.clone()),
        };
    }
    serde_path_to_error::deserialize(Value::Object(all)).map_err(|error| {
        let top = error
            .path()
            .iter()
            .next()
            .map(ToString::to_string)
            .unwrap_or_default();
        Error::invalid(
            FIELDS
                .split(' ')
                .find(|field| *field == top)
                .unwrap_or("name"),
            error.inner().to_string(),
        )
    })
}

pub(super) fn checked_settings(
    old: &ProviderSettings,
    fields: &Fields,
) -> Result<ProviderSettings> {
    let mut it = merged(old, fields)?;
    it.name = names::required_label("name", &it.name, 255)?;
    let web = ["http", "https"];
    for (field, url, schemes) in [
        ("oidc_issuer", &it.oidc_issuer, web),
        ("oidc_discovery_url", &it.oidc_discovery_url, web),
        ("ldap_url", &it.ldap_url, ["ldap", "ldaps"]),
    ] {
        let is_plain = |url: url::Url| {
            schemes.contains(&url.scheme())
                && url.has_host()
                && url.username().is_empty()
                && url.password().is_none()
        };
        if url
            .as_ref()
            .is_some_and(|url| !url::Url::parse(url).is_ok_and(is_plain))
        {
            return Err(Error::invalid(
                field,
                format!(
                    "This must be a URL that starts with {}:// or {}://.",
                    schemes[0], schemes[1]
                ),
            ));
        }
    }
    for (field, filter) in [
        ("ldap_user_search_filter", &it.ldap_user_search_filter),
        ("ldap_group_search_filter", &it.ldap_group_search_filter),
    ] {
        let names_someone = |filter: &str| {
            filter.contains("{username}") || field.contains("group") && filter.contains("{dn}")
        };
        if filter
            .as_ref()
            .is_some_and(|filter| !ldap::is_filter(filter) || !names_someone(filter))
        {
            return Err(Error::invalid(
                field,
                "This must be an LDAP filter that holds {username} or, for groups, {dn}.",
            ));
        }
    }
    if !it.attribute_mapping.keys().all(|field| {
        [
            "email",
            "username",
            "full_name",
            "groups",
            "first_name",
            "last_name",
        ]
        .contains(&field.as_str())
    }) {
        return Err(Error::invalid(
            "attribute_mapping",
            "This maps email, username, full_name and groups only.",
        ));
    }
    let is_grantable = |role: &str| {
        role.parse()
            .is_ok_and(|role: Role| role != Role::SuperAdmin)
    };
    if !it.role_mapping.keys().all(|role| is_grantable(role)) || it.default_role == Role::SuperAdmin
    {
        return Err(Error::Impossible(
            "A provider can grant viewer, operator, site_admin or org_admin, and no other role.",
        ));
    }
    Ok(it)
}

pub(super) fn checked_secrets(old: &ProviderSecrets, fields: &Fields) -> Result<ProviderSecrets> {
    let it = merged(old, fields)?;
    for (field, pem) in [
        ("oidc_tls_ca_cert", &it.oidc_tls_ca_cert),
        ("ldap_tls_ca_cert", &it.ldap_tls_ca_cert),
    ] {
        if pem
            .clone()
            .is_some_and(|pem| tls::client(&tls::Trust::Pem(pem)).is_err())
        {
            return Err(Error::invalid(field, "This must be a certificate in PEM."));
        }
    }
    Ok(it)
}
