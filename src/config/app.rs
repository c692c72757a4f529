//! The settings of one protected app.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::product::{self, ProductSettings, Profile, Variables};
use super::reader::{Section, not_empty};
use super::{Certificate, Rule, socket_address};
use crate::model::{DAY, Host, MINUTE, Origin, PasswordRule, Secret};

#[derive(Clone, Debug)]
pub(crate) struct AppConfig {
    pub name: String,
    /// Without one, the app answers on any host of its listener.
    pub host: Option<Host>,
    /// Without one, the app is on the server's main listener.
    pub listen: Option<SocketAddr>,
    pub upstream: Option<Origin>,
    /// In PEM.
    pub upstream_ca: Option<String>,
    pub preserve_host: bool,
    /// Other origins whose pages may write to the app, or open sockets to it, with the browser's cookie.
    pub allowed_origins: Vec<Origin>,
    /// For an app whose pages hide their own origin, which any other page can do as well.
    pub danger_allow_null_origin: bool,
    /// A slug. Without one, the app is the first organization's.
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
    /// The lives of the tokens of the native API.
    pub access_life: Duration,
    pub refresh_life: Duration,
    pub rules: Vec<Rule>,
    /// The product's own file of settings, if it is not in its usual place.
    pub settings_file: Option<PathBuf>,
    pub product: ProductSettings,
    /// For its host, instead of the server's.
    pub tls: Option<Certificate>,
}

/// Returns the apps, and whether any setting described them.
pub(super) fn read_all(
    root: &mut Section<'_>,
    main: SocketAddr,
    data_dir: &Path,
) -> (Vec<AppConfig>, bool) {
    for key in ["upstream", "dialect", "backend", "backend_secret"]
        .into_iter()
        .filter(|key| root.has(key) && root.has("app"))
    {
        root.problem(key, "the file has an [[app]]; set it there");
    }
    let upstream = root.value("upstream", str::parse);
    let products = root.products();
    let dialect = root.value("dialect", |name| product::find(products, name));
    let backend = root.url_or_path("backend");
    let backend_secret = root.secret("backend_secret", not_empty);
    let mut sections = root.tables("app", "[[app]]");
    let given = upstream.is_some() || dialect.is_some() || !sections.is_empty();
    let mut apps: Vec<_> = sections
        .iter_mut()
        .map(|section| AppConfig::read(section, main))
        .collect();
    for (index, section) in sections.iter().enumerate() {
        apps[..index]
            .iter()
            .for_each(|earlier| apps[index].check_against(earlier, section));
    }
    if apps.is_empty() {
        let dialect_is_implied = dialect.is_none() && upstream.is_none() && !root.is_embedded();
        let native = products.iter().find(|product| product.speaks_native_api);
        let dialect = native.copied().filter(|_| dialect_is_implied);
        apps.push(AppConfig {
            dialect,
            dialect_is_implied,
            ..AppConfig::named("default".into())
        });
    }
    if let [only] = apps.as_mut_slice() {
        only.upstream = upstream.or(only.upstream.take());
        only.dialect = dialect.or(only.dialect);
        only.backend = backend.or(only.backend.take());
        only.backend_secret = backend_secret.or(only.backend_secret.take());
    } else {
        for (key, _) in [
            ("upstream", upstream.is_some()),
            ("dialect", dialect.is_some()),
            ("backend", backend.is_some()),
            ("backend_secret", backend_secret.is_some()),
        ]
        .iter()
        .filter(|(_, set)| *set)
        {
            root.problem(
                key,
                "there are several apps; set it in the [[app]] it is for",
            );
        }
    }
    for app in &mut apps {
        app.read_product_variables(root, data_dir);
        app.check_backend(root);
        let own = app.listen.unwrap_or(main);
        let is_here = |to: &Origin| {
            to.host.name == own.ip().to_string()
                || own.ip().is_unspecified() && to.host.is_loopback()
                || to.host.name == "localhost" && own.ip().is_loopback()
        };
        if let Some(to) = app
            .upstream
            .as_ref()
            .filter(|to| to.port() == own.port() && is_here(to))
        {
            root.problem(
                "upstream",
                format!("{to} is where Doorward itself listens; give one of them another port"),
            );
        }
    }
    (apps, given)
}

impl AppConfig {
    pub fn named(name: String) -> Self {
        Self {
            name,
            host: None,
            listen: None,
            upstream: None,
            upstream_ca: None,
            preserve_host: true,
            allowed_origins: Vec::new(),
            danger_allow_null_origin: false,
            organization: None,
            dialect: None,
            dialect_is_implied: false,
            backend: None,
            backend_secret: None,
            pass_token: false,
            access_life: MINUTE * 30,
            refresh_life: DAY * 7,
            rules: Vec::new(),
            settings_file: None,
            product: ProductSettings::default(),
            tls: None,
        }
    }

    fn read(section: &mut Section<'_>, main: SocketAddr) -> Self {
        let products = section.products();
        if !section.has("name") {
            section.problem(
                "name",
                "missing; give the app a short name, like name = \"grafana\"",
            );
        }
        Self {
            name: section.value("name", identifier).unwrap_or_default(),
            host: section.value("host", str::parse),
            listen: section
                .value("listen", socket_address)
                .filter(|own| *own != main || own.port() == 0),
            upstream: section.value("upstream", str::parse),
            upstream_ca: section.file("upstream_ca"),
            preserve_host: section.boolean("preserve_host").unwrap_or(true),
            allowed_origins: section.list("allowed_origins", str::parse),
            danger_allow_null_origin: section.boolean("danger_allow_null_origin").unwrap_or(false),
            organization: section.value("organization", identifier),
            dialect: section.value("dialect", |name| product::find(products, name)),
            backend: section.url_or_path("backend"),
            backend_secret: section.secret("backend_secret", not_empty),
            pass_token: section.boolean("pass_token").unwrap_or(false),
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

    fn read_product_variables(&mut self, root: &Section<'_>, data_dir: &Path) {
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

    /// What the account that holds the app's one password is called, if that name is free.
    pub fn shared_account_name(&self) -> &str {
        match self.dialect.and_then(|profile| profile.shared_account) {
            Some(name) if self.name == "default" => name,
            _ => &self.name,
        }
    }

    fn check_backend(&self, root: &Section<'_>) {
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
    }

    pub fn answers_at(&self, origin: &Origin) -> bool {
        self.host.as_ref().is_none_or(|own| {
            own.name == origin.host.name && own.port.is_none_or(|port| port == origin.port())
        })
    }

    /// What this app asks of new passwords.
    pub(super) fn password_rule(&self) -> PasswordRule {
        let without_dialect = PasswordRule {
            min_length: 12,
            four_classes: false,
        };
        self.dialect
            .map_or(without_dialect, |profile| profile.password_rule)
    }

    pub(super) fn asks_for_lockout(&self) -> bool {
        self.dialect.is_none_or(|profile| profile.has_lockout)
    }

    /// An app without a host must have its listener to itself, or a mistyped host would fall to it.
    fn check_against(&self, earlier: &Self, section: &Section<'_>) {
        let other = &earlier.name;
        if self.name == *other && !other.is_empty() {
            section.problem(
                "name",
                format!("another app is called {other:?}; rename one"),
            );
        }
        let overlap = match (&self.host, &earlier.host) {
            (Some(a), Some(b)) => {
                a.name == b.name && (a.port == b.port || a.port.is_none() || b.port.is_none())
            }
            _ => true,
        };
        if overlap && self.listen == earlier.listen && self.listen.is_none_or(|own| own.port() != 0)
        {
            section.problem(
                "host",
                format!("it overlaps app {other:?}; give each its own host or its own listen"),
            );
        }
    }
}

/// Such names end up in cookie names and scopes.
fn identifier(text: &str) -> Result<String, String> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
    if (1..=64).contains(&text.len()) && text.chars().all(allowed) {
        return Ok(text.to_owned());
    }
    Err(format!(
        "{text:?} must be 1 to 64 letters, digits, hyphens or underscores"
    ))
}
