//! The name that a provider gives itself in discovery, and what follows from it.

use serde_json::Value;
use url::Url;
use uuid::Uuid;

use crate::model::Membership;

/// Stands in Entra's issuer for the tenant of whoever signs in.
const ANY_TENANT: &str = "{tenantid}";
/// The tenant of all personal Microsoft accounts.
const CONSUMERS: &str = "9188040d-6c67-4c5b-b112-36a304b66dad";
const GOOGLE: &str = "accounts.google.com";

/// Issuers at which anyone can get an account.
const PUBLIC_HOSTS: &str = "\
    accounts.google.com appleid.apple.com account.apple.com login.live.com github.com gitlab.com \
    codeberg.org gitea.com framagit.org salsa.debian.org huggingface.co orcid.org discord.com \
    slack.com id.twitch.tv www.facebook.com www.linkedin.com www.paypal.com www.dropbox.com \
    api.login.yahoo.com login.salesforce.com auth.atlassian.com access.line.me kauth.kakao.com \
    oauth.telegram.org";

#[derive(Clone, Copy)]
pub(in crate::outside) struct Issuer<'a>(pub &'a str);

impl Issuer<'_> {
    /// Whether this is the issuer that the settings mean. Entra answers for a set of tenants under
    /// an alias.
    pub fn is_meant_by(self, configured: &str) -> bool {
        let own = self.0.trim_end_matches('/');
        let configured = configured.trim_end_matches('/');
        let aliases = [
            (ANY_TENANT, "common"),
            (ANY_TENANT, "organizations"),
            (CONSUMERS, "consumers"),
        ];
        let is_alias = |(tenant, alias): &(&str, &str)| own.replace(tenant, alias) == configured;
        own == configured || aliases.iter().any(is_alias)
    }

    /// Whether a redirect that names this issuer may be ours.
    pub fn may_be(self, name: &str) -> bool {
        let Some((before, after)) = self.0.split_once(ANY_TENANT) else {
            return name == self.0;
        };
        let rest = name.strip_prefix(before);
        let tenant = rest.and_then(|rest| rest.strip_suffix(after));
        tenant.is_some_and(|tenant| Uuid::try_parse(tenant).is_ok())
    }

    pub fn issued(self, claims: &Value) -> bool {
        let name = claims["iss"].as_str().unwrap_or_default();
        let tenant = claims["tid"].as_str().unwrap_or_default();
        let is_exact = self.may_be(name) && name == self.0.replace(ANY_TENANT, tenant);
        // Google documents both spellings.
        is_exact || (self.is_google() && name == GOOGLE)
    }

    pub fn is_google(self) -> bool {
        self.is_at(GOOGLE)
    }

    pub fn membership(self) -> Membership {
        if self.0.contains(ANY_TENANT) {
            Membership::AnyTenant
        } else if self.0.contains(CONSUMERS) || PUBLIC_HOSTS.split(' ').any(|it| self.is_at(it)) {
            Membership::Public
        } else {
            Membership::Managed
        }
    }

    fn is_at(self, host: &str) -> bool {
        Url::parse(self.0).is_ok_and(|url| url.host_str() == Some(host))
    }
}
