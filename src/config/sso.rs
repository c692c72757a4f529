//! Providers that the config file declares. `identity` checks their fields, as it does those from the API.

use serde_json::{Map, Value, json};

use super::reader::Section;
use crate::model::{Protocol, ProviderSettings};

#[derive(Clone)]
pub(crate) struct DeclaredProvider {
    pub slug: String,
    pub protocol: Protocol,
    pub organization: Option<String>,
    pub fields: Map<String, Value>,
}

impl std::fmt::Debug for DeclaredProvider {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "provider {}", self.slug)
    }
}

pub(super) fn read(section: &mut Section<'_>) -> Option<DeclaredProvider> {
    for key in ["slug", "protocol"]
        .into_iter()
        .filter(|key| !section.has(key))
    {
        section.problem(
            key,
            "missing; a provider needs a slug, and protocol = \"oidc\" or \"ldap\"",
        );
    }
    let text = |text: &str| Ok(text.to_owned());
    let (slug, protocol, organization) = (
        section.value("slug", text),
        section.value("protocol", str::parse),
        section.value("organization", text),
    );
    let mut fields = Map::from_iter([
        ("name".into(), json!(slug)),
        ("status".into(), "active".into()),
    ]);
    for key in json!(ProviderSettings::default())
        .as_object()
        .into_iter()
        .flat_map(Map::keys)
    {
        fields.extend(section.take(key).map(|value| (key.clone(), json!(value))));
    }
    for key in [
        "oidc_client_secret",
        "oidc_tls_ca_cert",
        "ldap_bind_password",
        "ldap_tls_ca_cert",
    ] {
        fields.extend(
            section
                .secret(key, |_| Ok(()))
                .map(|secret| (key.into(), secret.expose().into())),
        );
    }
    let mut extra = section.table("extra_settings");
    let extra = json!({
        "allowed_redirect_uris": extra.list("allowed_redirect_uris", text),
        "link_by_email": extra.boolean("link_by_email").unwrap_or(false),
        "email_optional": extra.boolean("email_optional").unwrap_or(false),
    });
    fields.insert("extra_settings".into(), extra);
    Some(DeclaredProvider {
        slug: slug?,
        protocol: protocol?,
        organization,
        fields,
    })
}
