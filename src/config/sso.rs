//! Providers that the config file declares. `identity` checks their fields, as it does those from
//! the API.

use std::fmt;

use serde_json::{Map, Value, json};

use super::reader::Section;
use super::values::any_text;
use crate::model::{Protocol, ProviderSettings};

#[derive(Clone)]
pub(crate) struct DeclaredProvider {
    pub slug: String,
    pub protocol: Protocol,
    pub organization: Option<String>,
    pub fields: Map<String, Value>,
}

/// Leaves out the fields, which hold secrets.
impl fmt::Debug for DeclaredProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "provider {}", self.slug)
    }
}

pub(super) fn read(section: &mut Section<'_>) -> Option<DeclaredProvider> {
    for key in ["slug", "protocol"] {
        if !section.has(key) {
            section.problem(
                key,
                "missing; a provider needs a slug, and protocol = \"oidc\", \"github\" or \"ldap\"",
            );
        }
    }
    let slug = section.value("slug", any_text);
    let protocol = section.value("protocol", str::parse);
    let organization = section.value("organization", any_text);

    let mut fields = Map::new();
    fields.insert("name".into(), json!(slug));
    fields.insert("status".into(), "active".into());
    read_settings(section, &mut fields);
    read_secrets(section, &mut fields);
    let extra_settings = read_extra_settings(section.table("extra_settings"));
    fields.insert("extra_settings".into(), extra_settings);

    Some(DeclaredProvider {
        slug: slug?,
        protocol: protocol?,
        organization,
        fields,
    })
}

/// The keys are the fields of [`ProviderSettings`].
fn read_settings(section: &mut Section<'_>, fields: &mut Map<String, Value>) {
    let defaults = json!(ProviderSettings::default());
    for key in defaults.as_object().into_iter().flat_map(Map::keys) {
        if let Some(value) = section.take(key) {
            fields.insert(key.clone(), json!(value));
        }
    }
}

fn read_secrets(section: &mut Section<'_>, fields: &mut Map<String, Value>) {
    for key in [
        "oidc_client_secret",
        "oidc_tls_ca_cert",
        "ldap_bind_password",
        "ldap_tls_ca_cert",
    ] {
        if let Some(secret) = section.secret(key, |_| Ok(())) {
            fields.insert(key.into(), secret.expose().into());
        }
    }
}

fn read_extra_settings(mut section: Section<'_>) -> Value {
    json!({
        "allowed_redirect_uris": section.list("allowed_redirect_uris", any_text),
        "link_by_email": section.boolean("link_by_email").unwrap_or(false),
        "email_optional": section.boolean("email_optional").unwrap_or(false),
        "allowed_domains": section.list("allowed_domains", any_text),
        "required_groups": section.list("required_groups", any_text),
        "trust_email": section.boolean("trust_email").unwrap_or(false),
    })
}
