//! The settings of one protected app.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::header::AUTHORIZATION;

use super::headers::MappedHeaders;
use super::product::{self, ProductSettings, Profile, Variables};
use super::rule::Rule;
use super::upstream::{Transport, UpstreamAddress};
use crate::config::reader::Section;
use crate::config::server::Certificate;
use crate::config::values::{not_empty, socket_address};
use crate::model::{DAY, Host, MINUTE, Origin, PasswordRule, Secret, is_unprintable};

/// Longer than the long polls of common apps.
const UPSTREAM_TIMEOUT_SECONDS: u64 = 600;

#[derive(Clone, Debug)]
pub(crate) struct AppConfig {
    pub name: String,
    /// What people see it called.
    pub title: Option<String>,
    /// Whether an admin made it, and not the settings.
    pub is_stored: bool,
    /// Without a host, the app answers on any host of its listener.
    pub host: Option<Host>,
    /// Without an address, the app is on the server's main listener.
    pub listen: Option<SocketAddr>,
    pub upstream: Option<UpstreamAddress>,
    /// In PEM.
    pub upstream_ca: Option<String>,
    /// How long the upstream may take to begin its answer. `None` is for ever.
    pub upstream_timeout: Option<Duration>,
    pub preserve_host: bool,
    /// `identity_headers` and `request_headers`.
    pub headers: MappedHeaders,
    /// Other origins whose pages may write to the app, or open sockets to it, with the browser's
    /// cookie.
    pub allowed_origins: Vec<Origin>,
    /// For an app whose pages hide their own origin, which any other page can do as well.
    pub danger_allow_null_origin: bool,
    /// A slug. Without it, the app belongs to the first organization.
    pub organization: Option<String>,
    pub dialect: Option<&'static Profile>,
    /// Whether the dialect was not named, and only stands in for a missing upstream.
    pub dialect_is_implied: bool,
    /// The product's own user store: a URL, which may hold a password, or a path.
    pub backend: Option<Secret>,
    /// The key that signs the backend's credentials, where its store does not hold that.
    pub backend_secret: Option<Secret>,
    /// Whether the upstream gets the dialect's token too.
    pub pass_token: bool,
    /// Whether agents can get tokens for it by OAuth.
    pub oauth: bool,
    /// The lifetimes of the tokens of the native API.
    pub access_life: Duration,
    pub refresh_life: Duration,
    pub rules: Vec<Rule>,
    /// The product's own file of settings, if it is not in its usual place.
    pub settings_file: Option<PathBuf>,
    pub product: ProductSettings,
    /// The certificate for the app's host, instead of the server's.
    pub tls: Option<Certificate>,
}

impl AppConfig {
    pub fn named(name: String) -> Self {
        Self {
            name,
            title: None,
            is_stored: false,
            host: None,
            listen: None,
            upstream: None,
            upstream_ca: None,
            upstream_timeout: Some(Duration::from_secs(UPSTREAM_TIMEOUT_SECONDS)),
            preserve_host: true,
            headers: MappedHeaders::default(),
            allowed_origins: Vec::new(),
            danger_allow_null_origin: false,
            organization: None,
            dialect: None,
            dialect_is_implied: false,
            backend: None,
            backend_secret: None,
            pass_token: false,
            oauth: false,
            access_life: MINUTE * 30,
            refresh_life: DAY * 7,
            rules: Vec::new(),
            settings_file: None,
            product: ProductSettings::default(),
            tls: None,
        }
    }

    pub(in crate::config) fn read(
        section: &mut Section<'_>,
        main_listener: SocketAddr,
        products: &[&'static Profile],
    ) -> Self {
        if !section.has("name") {
            section.problem(
                "name",
                "missing; give the app a short name, like name = \"grafana\"",
            );
        }
        Self {
            name: section.value("name", identifier).unwrap_or_default(),
            title: section.value("title", title).filter(|it| !it.is_empty()),
            host: section.value("host", Host::parse_pattern),
            listen: section
                .value("listen", socket_address)
                .filter(|own| *own != main_listener || own.port() == 0),
            upstream: section.value("upstream", str::parse),
            upstream_ca: section.file("upstream_ca"),
            upstream_timeout: read_upstream_timeout(section),
            preserve_host: section.boolean("preserve_host").unwrap_or(true),
            headers: MappedHeaders::read(section),
            allowed_origins: section.list("allowed_origins", str::parse),
            danger_allow_null_origin: section.boolean("danger_allow_null_origin").unwrap_or(false),
            organization: section.value("organization", identifier),
            dialect: section.value("dialect", |name| product::find(products, name)),
            backend: section.url_or_path("backend"),
            backend_secret: section.secret("backend_secret", not_empty),
            pass_token: section.boolean("pass_token").unwrap_or(false),
            oauth: section.boolean("oauth").unwrap_or(false),
            rules: section
                .tables("rule", "[[app.rule]]")
                .iter_mut()
                .map(Rule::read)
                .collect(),
            settings_file: section.path("settings_file"),
            tls: Certificate::read(section.table("tls")),
            ..Self::named(String::new())
        }
    }

    pub(in crate::config) fn read_product_variables(
        &mut self,
        root: &Section<'_>,
        data_dir: &Path,
    ) {
        let Some(profile) = self.dialect else { return };
        let variables = Variables {
            root,
            data_dir,
            settings_file: self.settings_file.as_deref(),
        };
        self.product = (profile.read_variables)(&variables);
        if let Some(minutes) = self.product.access_minutes {
            self.access_life = MINUTE * minutes;
        }
        if let Some(days) = self.product.refresh_days {
            self.refresh_life = DAY * days;
        }
        if self.backend.is_some() && self.backend_secret.is_none() {
            self.backend_secret = self.product.backend_secret.clone();
        }
    }

    pub fn speaks_native_api(&self) -> bool {
        self.dialect
            .is_some_and(|profile| profile.speaks_native_api)
    }

    /// Whether an allow can hold something that only the app may see. A proxy then has a secret to
    /// show.
    pub fn sends_secrets(&self) -> bool {
        self.backend.is_some() || !self.headers.request.is_empty() || self.headers.has_jwt()
    }

    /// What the account that holds the app's one password is called, if that name is free.
    pub fn shared_account_name(&self) -> &str {
        match self.dialect.and_then(|profile| profile.shared_account) {
            Some(name) if self.name == "default" => name,
            _ => &self.name,
        }
    }

    pub(in crate::config) fn check_backend(&self, root: &Section<'_>) {
        let name = &self.name;
        if self.backend.is_none() {
            if self.backend_secret.is_some() {
                root.problem(
                    "backend_secret",
                    format!("app {name:?} has no backend for it; set backend as well"),
                );
            }
            return;
        }
        if self.dialect.is_none() || self.dialect_is_implied {
            root.problem(
                "backend",
                format!("app {name:?} needs a dialect, which says whose store that is"),
            );
        }
        if self.pass_token {
            root.problem(
                "backend",
                format!("app {name:?} gets its backend's credential; take pass_token out"),
            );
        }
        if self.headers.names().any(|header| header == AUTHORIZATION) {
            root.problem(
                "backend",
                format!(
                    "app {name:?} gets its backend's credential; \
                     take Authorization out of request_headers"
                ),
            );
        }
    }

    /// An upstream that is Doorward's own listener would send each request in a loop.
    pub(in crate::config) fn check_upstream(&self, root: &Section<'_>, main_listener: SocketAddr) {
        let listener = self.listen.unwrap_or(main_listener);
        if let Some(upstream) = &self.upstream
            && points_at(upstream, listener)
        {
            root.problem(
                "upstream",
                format!(
                    "{upstream} is where Doorward itself listens; give one of them another port"
                ),
            );
        }
    }

    pub(in crate::config) fn forwards_to(&self, listener: SocketAddr) -> bool {
        let upstream = self.upstream.as_ref();
        upstream.is_some_and(|upstream| points_at(upstream, listener))
    }

    pub fn has_wildcard_host(&self) -> bool {
        self.host.as_ref().is_some_and(Host::is_wildcard)
    }

    pub fn answers_at(&self, origin: &Origin) -> bool {
        self.host.as_ref().is_none_or(|own| {
            own.covers_name(&origin.host) && own.port.is_none_or(|port| port == origin.port())
        })
    }

    /// What this app asks of new passwords.
    pub(in crate::config) fn password_rule(&self) -> PasswordRule {
        let without_dialect = PasswordRule {
            min_length: 12,
            four_classes: false,
        };
        self.dialect
            .map_or(without_dialect, |profile| profile.password_rule)
    }

    pub(in crate::config) fn asks_for_lockout(&self) -> bool {
        self.dialect.is_none_or(|profile| profile.has_lockout)
    }

    /// An app without a host must have its listener to itself, or a mistyped host would fall to it.
    pub(in crate::config) fn overlaps(&self, other: &Self) -> bool {
        let hosts_overlap = match (&self.host, &other.host) {
            (Some(own), Some(other)) => overlap(own, other),
            _ => true,
        };
        // Port 0 gives each app a port of its own.
        let shares_listener =
            self.listen == other.listen && self.listen.is_none_or(|own| own.port() != 0);
        hosts_overlap && shares_listener
    }
}

/// A host without a port stands for all ports.
fn overlap(a: &Host, b: &Host) -> bool {
    a.name == b.name && (a.port == b.port || a.port.is_none() || b.port.is_none())
}

fn read_upstream_timeout(section: &mut Section<'_>) -> Option<Duration> {
    let seconds = section.number("upstream_timeout_seconds", 0..=86_400);
    let seconds = seconds.unwrap_or(UPSTREAM_TIMEOUT_SECONDS);
    (seconds > 0).then(|| Duration::from_secs(seconds))
}

fn points_at(upstream: &UpstreamAddress, listener: SocketAddr) -> bool {
    if matches!(upstream.transport, Transport::Unix(_)) {
        return false;
    }
    let host = &upstream.origin.host;
    let address = listener.ip();
    let is_same_host = host.name == address.to_string()
        || (address.is_unspecified() && host.is_loopback())
        || (host.name == "localhost" && address.is_loopback());
    is_same_host && upstream.origin.port() == listener.port()
}

fn title(text: &str) -> Result<String, String> {
    if text.chars().count() > 100 || text.contains(is_unprintable) {
        return Err("it must be one line of at most 100 visible characters".into());
    }
    Ok(text.to_owned())
}

/// The name of an app or an organization, which ends up in cookie names and scopes.
fn identifier(text: &str) -> Result<String, String> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
    if (1..=64).contains(&text.len()) && text.chars().all(allowed) {
        return Ok(text.to_owned());
    }
    Err(format!(
        "{text:?} must be 1 to 64 letters, digits, hyphens or underscores"
    ))
}
