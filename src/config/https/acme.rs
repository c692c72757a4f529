//! The authority that public certificates are ordered from, and how DNS records are made for it.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use url::Url;

use crate::config::reader::Section;
use crate::config::values::any_text;
use crate::model::{Host, Secret, is_email};

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
const DNS_PORT: u16 = 53;
const ALGORITHMS: [&str; 3] = ["hmac-sha256", "hmac-sha384", "hmac-sha512"];

#[derive(Clone, Debug)]
pub(crate) struct Acme {
    pub email: Option<String>,
    pub directory: Url,
    /// In PEM.
    pub ca: Option<String>,
    pub external_account: Option<ExternalAccount>,
    pub dns: Option<Dns>,
}

/// What some authorities hand out to bind an ACME account to a customer.
#[derive(Clone, Debug)]
pub(crate) struct ExternalAccount {
    pub key_id: String,
    /// In base64url.
    pub hmac_key: Secret,
}

#[derive(Clone, Debug)]
pub(crate) struct Dns {
    pub provider: DnsProvider,
    /// The name server that is asked about zones and records.
    pub resolver: Option<SocketAddr>,
    /// A fixed wait for a new record, in place of asking for it.
    pub wait: Option<Duration>,
}

#[derive(Clone, Debug)]
pub(crate) enum DnsProvider {
    Command(PathBuf),
    Rfc2136(Rfc2136),
}

#[derive(Clone, Debug)]
pub(crate) struct Rfc2136 {
    /// A host and a port.
    pub server: String,
    pub zone: Option<String>,
    pub key_name: String,
    /// One of [`ALGORITHMS`].
    pub algorithm: String,
    /// In base64.
    pub secret: Secret,
}

impl Acme {
    pub fn is_lets_encrypt(&self) -> bool {
        let host = self.directory.host_str().unwrap_or_default();
        host.ends_with(".letsencrypt.org")
    }

    pub(super) fn read(root: &mut Section<'_>) -> Option<Self> {
        let has_table = root.has("acme");
        let mut section = root.table("acme");
        let accepts_terms = section.boolean("accept_terms");
        let email = section.value("email", email);
        let directory = section.value("directory", directory);
        let ca = section.file("ca");
        let external_account = ExternalAccount::read(&mut section);
        let dns = Dns::read(&mut section);

        let is_wanted = has_table
            || accepts_terms == Some(true)
            || email.is_some()
            || directory.is_some()
            || dns.is_some();
        if !is_wanted {
            return None;
        }
        if accepts_terms != Some(true) {
            section.problem(
                "accept_terms",
                "the authority issues certificates only under its terms of service; \
                 read them, and set accept_terms = true",
            );
        }
        Some(Self {
            email,
            directory: directory.or_else(|| LETS_ENCRYPT.parse().ok())?,
            ca,
            external_account,
            dns,
        })
    }
}

impl ExternalAccount {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let names_key = section.is_set("eab_hmac_key") || section.is_set("eab_hmac_key_file");
        if section.is_set("eab_key_id") != names_key {
            let missing = if names_key {
                "eab_key_id"
            } else {
                "eab_hmac_key"
            };
            let why = "missing; an external account needs both eab_key_id and eab_hmac_key";
            section.problem(missing, why);
        }
        let key_id = section.value("eab_key_id", any_text);
        let hmac_key = section.secret("eab_hmac_key", check_base64url);
        Some(Self {
            key_id: key_id?,
            hmac_key: hmac_key?,
        })
    }
}

impl Dns {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let names_provider = section.is_set("dns_command") || section.has("rfc2136");
        let command = section.path("dns_command");
        let rfc2136 = Rfc2136::read(section);
        let resolver = section.value("dns_resolver", resolver);
        let wait = section.number("dns_wait_seconds", 0..=3600);
        let provider = match (command, rfc2136) {
            (Some(_), Some(_)) => {
                let why = "[acme.rfc2136] is set as well; keep one of them";
                section.problem("dns_command", why);
                return None;
            }
            (Some(command), None) => DnsProvider::Command(command),
            (None, Some(rfc2136)) => DnsProvider::Rfc2136(rfc2136),
            (None, None) => {
                if !names_provider && (resolver.is_some() || wait.is_some()) {
                    let why = "missing; dns_resolver and dns_wait_seconds need this, or \
                               [acme.rfc2136]";
                    section.problem("dns_command", why);
                }
                return None;
            }
        };
        Some(Self {
            provider,
            resolver,
            wait: wait.map(Duration::from_secs),
        })
    }
}

impl Rfc2136 {
    fn read(acme: &mut Section<'_>) -> Option<Self> {
        let has_table = acme.has("rfc2136");
        let mut section = acme.table("rfc2136");
        let has_secret = section.is_set("secret") || section.is_set("secret_file");
        let required = [
            ("server", section.is_set("server")),
            ("key_name", section.is_set("key_name")),
            ("secret", has_secret),
        ];
        if has_table || required.iter().any(|(_, is_set)| *is_set) {
            for (key, _) in required.iter().filter(|(_, is_set)| !is_set) {
                section.problem(key, "missing; DNS updates need server, key_name and secret");
            }
        }
        let server = section.value("server", name_server);
        let zone = section.value("zone", domain);
        let key_name = section.value("key_name", domain);
        let algorithm = section.value("algorithm", algorithm);
        let secret = section.secret("secret", check_base64);
        Some(Self {
            server: server?,
            zone,
            key_name: key_name?,
            algorithm: algorithm.unwrap_or_else(|| ALGORITHMS[0].into()),
            secret: secret?,
        })
    }
}

fn email(text: &str) -> Result<String, String> {
    if !is_email(text) {
        return Err(format!("{text:?} is not an address like me@example.com"));
    }
    Ok(text.to_owned())
}

fn directory(text: &str) -> Result<Url, String> {
    let is_usable = |url: &Url| {
        let is_loopback = url
            .host_str()
            .and_then(|host| host.parse::<Host>().ok())
            .is_some_and(|host| host.is_loopback());
        let is_private = url.scheme() == "https" || (url.scheme() == "http" && is_loopback);
        is_private && url.username().is_empty() && url.password().is_none()
    };
    let url = Url::parse(text).ok().filter(is_usable);
    url.ok_or_else(|| format!("expected an HTTPS address without a password, like {LETS_ENCRYPT}"))
}

fn resolver(text: &str) -> Result<SocketAddr, String> {
    let without_port = text.parse::<IpAddr>().map(|ip| (ip, DNS_PORT).into());
    without_port
        .or_else(|_| text.parse())
        .map_err(|_| format!("{text:?} is not an address like 192.0.2.1 or 192.0.2.1:53"))
}

fn name_server(text: &str) -> Result<String, String> {
    if let Ok(address) = resolver(text) {
        return Ok(address.to_string());
    }
    let host: Host = text
        .parse()
        .map_err(|_| format!("{text:?} is not a server like ns1.example.com or 192.0.2.1:53"))?;
    Ok(format!("{}:{}", host.name, host.port.unwrap_or(DNS_PORT)))
}

fn domain(text: &str) -> Result<String, String> {
    match text.parse() {
        Ok(Host { name, port: None }) if !name.starts_with('[') => Ok(name),
        _ => Err(format!("{text:?} is not a DNS name")),
    }
}

fn algorithm(text: &str) -> Result<String, String> {
    let name = text.trim_end_matches('.').to_ascii_lowercase();
    if !ALGORITHMS.contains(&name.as_str()) {
        return Err(format!("expected one of {}", ALGORITHMS.join(", ")));
    }
    Ok(name)
}

fn check_base64(text: &str) -> Result<(), String> {
    match BASE64_STANDARD.decode(text) {
        Ok(bytes) if !bytes.is_empty() => Ok(()),
        _ => Err("expected the key in base64, as the name server's settings have it".into()),
    }
}

fn check_base64url(text: &str) -> Result<(), String> {
    match BASE64_URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')) {
        Ok(bytes) if !bytes.is_empty() => Ok(()),
        _ => Err("expected the key in base64url, as the authority gave it".into()),
    }
}
