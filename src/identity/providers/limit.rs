//! Whoever chose one of a provider's addresses can be anyone in it. This module tracks, from edit
//! to edit, whether an `org_admin` did, and which one.

use url::{Host, Url};
use uuid::Uuid;

use crate::model::{Provider, ProviderSecrets, ProviderSettings};

/// Beyond this many hosts, the oldest are forgotten. A host that an edit saves counts as the
/// newest.
const MOST_HOSTS: usize = 32;
const LONGEST_HOST: usize = 253;
/// The ports of HTTP and LDAP, with and without TLS. A change of scheme alone moves an address
/// among them.
const USUAL_PORTS: [u16; 4] = [80, 443, 389, 636];

/// The `org_admin` whose rights limit a provider, and the hosts that `org_admin`s have given it.
#[derive(Default)]
pub(super) struct Limit {
    /// `None` if there is no limit.
    pub author: Option<Uuid>,
    pub hosts: Vec<String>,
}

/// One change to a provider.
pub(super) struct Edit<'a> {
    /// `None` for a `super_admin` or the operator.
    pub org_admin: Option<Uuid>,
    /// Whether the edit changes only how the button looks.
    pub is_cosmetic: bool,
    /// The settings as they are after the edit.
    pub settings: &'a ProviderSettings,
}

impl Limit {
    pub fn of(provider: &Provider, secrets: &ProviderSecrets) -> Self {
        let hosts = match provider.limited_author {
            None => Vec::new(),
            Some(_) if secrets.limited_hosts.is_empty() => hosts_of(&provider.settings),
            Some(_) => secrets.limited_hosts.clone(),
        };
        Self {
            author: provider.limited_author,
            hosts,
        }
    }

    pub fn after(mut self, edit: &Edit<'_>) -> Self {
        let saved = hosts_of(edit.settings);
        let replaces_all = !saved.is_empty() && saved.iter().all(|host| !self.hosts.contains(host));
        let Some(editor) = edit.org_admin else {
            return if replaces_all { Self::default() } else { self };
        };
        self.author = match self.author {
            Some(_) if edit.is_cosmetic => return self,
            Some(author) if author != editor && !replaces_all => Some(Provider::NO_ADMIN),
            _ => Some(editor),
        };
        self.hosts.retain(|host| !saved.contains(host));
        self.hosts.extend(saved);
        let excess = self.hosts.len().saturating_sub(MOST_HOSTS);
        self.hosts.drain(..excess);
        self
    }
}

pub(super) fn is_loopback(address: &str) -> bool {
    Url::parse(address).is_ok_and(|address| host_of(&address).starts_with("localhost:"))
}

fn hosts_of(settings: &ProviderSettings) -> Vec<String> {
    settings
        .addresses()
        .map(|address| host_of(&address))
        .collect()
}

/// One text for all spellings of a host. On loopback, only the port tells one server from another.
fn host_of(address: &Url) -> String {
    // An LDAP URL keeps its host as it was typed, so it is parsed again as the web's are.
    let typed = address.host_str().unwrap_or_default().trim_end_matches('.');
    let host = match Host::parse(typed) {
        Ok(Host::Ipv6(ip)) => ip.to_ipv4_mapped().map_or(Host::Ipv6(ip), Host::Ipv4),
        Ok(host) => host,
        Err(_) => Host::Domain(typed.to_lowercase()),
    };
    let is_loopback = match &host {
        Host::Domain(name) => name == "localhost" || name.ends_with(".localhost"),
        Host::Ipv4(ip) => ip.is_loopback(),
        Host::Ipv6(ip) => ip.is_loopback(),
    };
    if is_loopback {
        let port = address.port().filter(|port| !USUAL_PORTS.contains(port));
        return format!("localhost:{}", port.unwrap_or_default());
    }
    host.to_string().chars().take(LONGEST_HOST).collect()
}
