//! Single sign-on providers. The fields have one set of names in the API, on the pages and in the
//! config file.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use url::Url;
use uuid::Uuid;

use super::{Role, Timestamp, named_enum};

named_enum! {
    Protocol {
        Oidc = "oidc",
        Ldap = "ldap",
        GitHub = "github",
    }
}

impl Protocol {
    /// Whether people sign in on the provider's own pages, and not by a password typed here.
    pub fn redirects(self) -> bool {
        self != Self::Ldap
    }
}

named_enum! {
    /// Only an active provider signs anyone in.
    ProviderStatus {
        Active = "active",
        Inactive = "inactive",
        Testing = "testing",
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Provider {
    pub id: Uuid,
    pub organization: Uuid,
    pub slug: String,
    pub protocol: Protocol,
    pub settings: ProviderSettings,
    /// [`ProviderSecrets`], sealed.
    pub secrets: String,
    /// Set while the provider has an address that an `org_admin` saved. It then reaches no further
    /// than they do, and speaks for no admin but this one, who may be [`Provider::NO_ADMIN`].
    pub limited_author: Option<Uuid>,
    /// It comes from the config file, and is changed there.
    pub declared: bool,
    pub deleted: bool,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct ProviderSettings {
    pub name: String,
    pub description: Option<String>,
    pub icon_url: Option<String>,
    pub display_order: i32,
    pub status: ProviderStatus,
    /// The sign-in page goes straight to it.
    pub is_default: bool,
    pub jit_provisioning: bool,
    pub default_role: Role,
    pub oidc_issuer: Option<String>,
    pub oidc_discovery_url: Option<String>,
    pub oidc_client_id: Option<String>,
    pub oidc_scopes: Option<String>,
    pub ldap_url: Option<String>,
    pub ldap_bind_dn: Option<String>,
    pub ldap_base_dn: Option<String>,
    pub ldap_user_search_filter: Option<String>,
    pub ldap_group_search_filter: Option<String>,
    pub ldap_use_tls: bool,
    /// From `email`, `username`, `full_name` or `groups` to the claim that holds it.
    pub attribute_mapping: BTreeMap<String, String>,
    /// From a role to the group that grants it.
    pub role_mapping: BTreeMap<String, String>,
}

/// What can be written but never read back.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct ProviderSecrets {
    pub oidc_client_secret: Option<String>,
    pub oidc_tls_ca_cert: Option<String>,
    pub ldap_bind_password: Option<String>,
    pub ldap_tls_ca_cert: Option<String>,
    pub extra_settings: ExtraSettings,
    /// The hosts that an `org_admin` saved, oldest first. No caller can write it, and older rows
    /// lack it.
    #[schemars(skip)]
    pub limited_hosts: Vec<String>,
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct ExtraSettings {
    pub allowed_redirect_uris: Vec<String>,
    pub link_by_email: bool,
    pub email_optional: bool,
    /// Only people of these domains get in. Empty for all.
    pub allowed_domains: Vec<String>,
    /// Only people in one of these groups get in. Empty for all.
    pub required_groups: Vec<String>,
    /// Apps are told an address that the provider has not verified. Only a `super_admin` sets it.
    pub trust_email: bool,
}

impl Provider {
    /// Stands for the author once several `org_admin`s have edited the provider.
    pub const NO_ADMIN: Uuid = Uuid::nil();
}

impl ProviderSettings {
    pub const USER_FILTER: &str =
        "(&(objectClass=person)(|(uid={username})(sAMAccountName={username})(mail={username})))";

    /// Each address that Doorward may dial for it.
    pub fn addresses(&self) -> impl Iterator<Item = Url> {
        let fields = [&self.oidc_issuer, &self.oidc_discovery_url, &self.ldap_url];
        fields
            .into_iter()
            .flatten()
            .filter_map(|address| address.parse().ok())
    }
}

impl Default for ProviderSettings {
    fn default() -> Self {
        let mapping = [
            ("email", "email"),
            ("username", "preferred_username"),
            ("full_name", "name"),
        ];
        Self {
            name: String::new(),
            description: None,
            icon_url: None,
            display_order: 0,
            status: ProviderStatus::Inactive,
            is_default: false,
            jit_provisioning: true,
            default_role: Role::Viewer,
            oidc_issuer: None,
            oidc_discovery_url: None,
            oidc_client_id: None,
            oidc_scopes: Some("openid profile email".into()),
            ldap_url: None,
            ldap_bind_dn: None,
            ldap_base_dn: None,
            ldap_user_search_filter: Some(Self::USER_FILTER.into()),
            ldap_group_search_filter: None,
            ldap_use_tls: true,
            attribute_mapping: mapping
                .into_iter()
                .map(|(field, claim)| (field.into(), claim.into()))
                .collect(),
            role_mapping: BTreeMap::new(),
        }
    }
}

/// Who an account is at a provider.
#[derive(Debug)]
pub(crate) struct Link {
    pub provider: Uuid,
    pub subject: String,
    pub account: Uuid,
    /// The name or address there, for people to recognise.
    pub label: String,
    pub created_at: Timestamp,
}

/// What a provider says of the person who signed in.
#[derive(Clone, Debug, Default)]
pub(crate) struct Person {
    pub subject: String,
    pub username: Option<String>,
    pub email: Option<String>,
    pub email_verified: bool,
    pub full_name: Option<String>,
    pub groups: Vec<String>,
    /// A directory's full names for those groups, which a role mapping may use instead.
    pub group_dns: Vec<String>,
}

/// A person, and what decides whether they get in.
#[derive(Debug)]
pub(crate) struct Assertion {
    pub person: Person,
    /// The domain to which the provider confirms that they belong.
    pub domain: Option<String>,
    pub membership: Membership,
    /// False if the provider found the groups too many to list.
    pub has_all_groups: bool,
    /// The provider's name for its own session, by which a logout token may call it.
    pub sid: Option<String>,
}

/// Who can get an account at a provider.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Membership {
    /// Those whom its admins let in.
    Managed,
    Public,
    /// Anyone, in a tenant of their own, where they also name their groups and roles.
    AnyTenant,
}

/// For a provider that says no more than this, as a directory.
impl From<Person> for Assertion {
    fn from(person: Person) -> Self {
        Self {
            domain: domain_of(&person),
            person,
            membership: Membership::Managed,
            has_all_groups: true,
            sid: None,
        }
    }
}

/// The domain of the person's address, if that is verified.
pub(crate) fn domain_of(person: &Person) -> Option<String> {
    let (_, domain) = person.email.as_deref()?.trim().split_once('@')?;
    person.email_verified.then(|| domain.to_owned())
}
