//! Turns flags, `DOORWARD_*` variables and a TOML file, in that order of rank, into one validated value.

mod app;
mod mail;
mod product;
mod reader;
mod rule;
mod sso;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

pub(crate) use app::*;
use ipnet::IpNet;
pub(crate) use mail::Mail;
pub(crate) use product::{ProductSettings, Profile, Variables};
pub(crate) use reader::number;
use reader::{Reader, Section};
pub(crate) use rule::{Allow, Rule};
pub(crate) use sso::DeclaredProvider;

use crate::model::{Origin, PasswordRule, Secret, decode_text};

#[derive(Debug)]
pub(crate) struct Config {
    /// The main listener. There is none if every app has its own and no setting asks for one.
    pub listen: Option<SocketAddr>,
    pub data_dir: PathBuf,
    pub public_url: Option<Origin>,
    pub trusted_proxies: Vec<IpNet>,
    /// With one, every listener speaks HTTPS.
    pub tls: Option<Certificate>,
    pub database_url: Option<Secret>,
    pub redis_url: Option<Secret>,
    /// In PEM.
    pub redis_ca: Option<String>,
    /// A listener that serves metrics to anyone, and no app.
    pub metrics_listen: Option<SocketAddr>,
    pub audit_life: Duration,
    pub log_json: bool,
    pub secret_key: Option<Secret>,
    pub log_level: tracing::Level,
    /// What the pages call this server.
    pub title: String,
    /// An image and its media type.
    pub logo: Option<(bytes::Bytes, &'static str)>,
    pub initial_admin: Option<(String, Secret)>,
    pub allow_registration: bool,
    /// A product's public mode: nobody is asked to sign in.
    pub public: bool,
    /// The database lives only as long as the process.
    pub in_memory: bool,
    pub embedded: bool,
    pub mail: Option<Mail>,
    pub providers: Vec<DeclaredProvider>,
    /// Where the provider of an `org_admin` may be, besides on the internet.
    pub sso_allowed_networks: Vec<IpNet>,
    /// Where reset links lead.
    pub link_base: Option<Origin>,
    /// Hands anyone who asks the reset link of any account. For development without a mail server.
    pub danger_show_reset_link: bool,
    pub limits: Limits,
    pub passwords: Passwords,
    pub apps: Vec<AppConfig>,
    /// Whether any setting spoke of apps or passwords. If none did, a command follows the last server's rule.
    pub describes_server: bool,
}

/// Both in PEM.
#[derive(Clone, Debug)]
pub(crate) struct Certificate {
    pub chain: String,
    pub key: Secret,
}

impl Certificate {
    fn read(mut section: Section<'_>) -> Option<Self> {
        let named = [section.is_set("certificate"), section.is_set("key")];
        if named[0] != named[1] {
            section.problem(
                if named[0] { "key" } else { "certificate" },
                "missing; TLS needs the files of both a certificate and its key",
            );
        }
        section
            .file("certificate")
            .zip(section.file("key"))
            .map(|(chain, key)| Self {
                chain,
                key: key.into(),
            })
    }
}

#[derive(Debug)]
pub(crate) struct Limits {
    pub sign_ins_per_minute: Option<usize>,
    pub lockout: bool,
    pub connections: usize,
    pub header_bytes: usize,
    /// For a request's headers, and again for the body of one of our own routes.
    pub request_time: Duration,
    pub cache_entries: usize,
}

#[derive(Debug)]
pub(crate) struct Passwords {
    pub rule: PasswordRule,
    pub workers: usize,
    /// Argon2id's memory cost. Not a setting: only tests lower it.
    pub memory_kib: u32,
}

/// Everything that settings are read from. Nothing is taken from the process behind the caller's back.
#[derive(Clone, Default)]
pub(crate) struct Sources {
    pub file: Option<PathBuf>,
    /// TOML, for when there is no file.
    pub text: String,
    /// For the library, whose app is the program itself: it has no upstream, and gets no dialect for that.
    pub embedded: bool,
    /// By the name of the setting: `data_dir` for `--data-dir`.
    pub flags: BTreeMap<&'static str, String>,
    pub variables: BTreeMap<String, String>,
    /// The dialects that an app can choose from.
    pub products: Vec<&'static Profile>,
}

/// Every problem in the settings, one a line.
#[derive(Debug, thiserror::Error)]
pub(crate) struct Problems(Vec<String>);

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.len() {
            1 => f.write_str("the settings have 1 problem:")?,
            count => write!(f, "the settings have {count} problems:")?,
        }
        self.0
            .iter()
            .try_for_each(|problem| write!(f, "\n  {problem}"))
    }
}

impl Config {
    pub fn load(mut sources: Sources) -> Result<Self, Problems> {
        let named = sources
            .variables
            .remove("DOORWARD_CONFIG")
            .map(PathBuf::from);
        let file = sources.file.take().or(named);
        let table = match &file {
            Some(path) => read_text(path)
                .and_then(|text| parse(&text))
                .map_err(|why| Problems(vec![format!("{}: {why}", path.display())]))?,
            None => parse(&sources.text).map_err(|why| Problems(vec![why]))?,
        };
        let reader = Reader::new(sources, file.as_deref().and_then(Path::parent));
        let config = Self::read(reader.root(table));
        reader.finish().map(|()| config).map_err(Problems)
    }

    /// Where the secret key is kept unless a setting gives it.
    pub fn key_path(&self) -> PathBuf {
        self.data_dir.join("secret.key")
    }

    fn read(mut root: Section<'_>) -> Self {
        let named = root.value("listen", socket_address);
        let listen = named.unwrap_or(([127, 0, 0, 1], 8000).into());
        let data_dir = root
            .path("data_dir")
            .unwrap_or_else(|| "doorward-data".into());
        let (apps, apps_given) = app::read_all(&mut root, listen, &data_dir);
        let mut passwords = root.table("passwords");
        let min_length = passwords.number("min_length", 8..=PasswordRule::MAX_LENGTH);
        let four_classes = passwords.boolean("four_classes");
        let rules_of_apps = || apps.iter().map(AppConfig::password_rule);
        let public_url = root.value("public_url", str::parse);
        let (mail, link_base) = mail::read(root.table("mail"), public_url.as_ref());
        let products_registration = apps.iter().find_map(|app| app.product.allow_registration);
        let rule = PasswordRule {
            min_length: min_length
                .or(rules_of_apps().map(|rule| rule.min_length).max())
                .unwrap_or(12),
            four_classes: four_classes.unwrap_or(rules_of_apps().any(|rule| rule.four_classes)),
        };
        let database_url = root.secret("database_url", |url| match url.split_once("://") {
            Some(("postgres" | "postgresql", _)) if url::Url::parse(url).is_ok() => Ok(()),
            _ => Err(
                "write it like postgres://user:password@host/database, or leave it out for SQLite"
                    .into(),
            ),
        });
        let public = public_mode(&mut root, &apps, database_url.is_some());
        let tls = Certificate::read(root.table("tls"));
        if tls.is_none() && apps.iter().any(|app| app.tls.is_some()) {
            root.problem(
                "tls",
                "an app has a certificate of its own, which needs a [tls] one for all other names",
            );
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            tls,
            listen: (named.is_some()
                || public_url.is_some()
                || apps.iter().any(|app| app.listen.is_none()))
            .then_some(listen),
            data_dir,
            public,
            in_memory: public,
            embedded: root.is_embedded(),
            public_url,
            allow_registration: root
                .boolean("allow_registration")
                .or(products_registration)
                .unwrap_or(false),
            danger_show_reset_link: root.boolean("danger_show_reset_link").unwrap_or(false)
                && mail.is_none(),
            mail,
            link_base,
            trusted_proxies: root.list("trusted_proxies", network),
            providers: root
                .tables("sso", "[[sso]]")
                .iter_mut()
                .filter_map(sso::read)
                .collect(),
            sso_allowed_networks: root.list("sso_allowed_networks", network),
            database_url,
            redis_url: root.secret("redis_url", |url| {
                match url::Url::parse(url).as_ref().map(url::Url::scheme) {
                    Ok("redis" | "rediss") => Ok(()),
                    _ => Err(
                        "write it like redis://host:6379, or rediss://:password@host for TLS"
                            .into(),
                    ),
                }
            }),
            redis_ca: root.file("redis_ca"),
            metrics_listen: root.value("metrics_listen", socket_address),
            audit_life: crate::model::DAY * root.number("audit_days", 1..=36_500).unwrap_or(365),
            log_json: root.value("log_format", is_json).unwrap_or(false),
            secret_key: root.secret("secret_key", long_enough_key),
            log_level: root
                .value("log_level", log_level)
                .unwrap_or(tracing::Level::INFO),
            title: root
                .value("title", |title| Ok(title.to_owned()))
                .filter(|title| !title.is_empty())
                .unwrap_or_else(|| "Doorward".into()),
            logo: root.path("logo").and_then(|path| {
                logo(&path)
                    .map_err(|why| root.problem("logo", format!("{}: {why}", path.display())))
                    .ok()
            }),
            initial_admin: initial_admin(&mut root, rule).or_else(|| {
                apps.iter()
                    .find_map(|app| app.product.initial_admin.clone())
            }),
            limits: Limits::read(
                root.table("limits"),
                apps.iter().any(AppConfig::asks_for_lockout),
            ),
            passwords: Passwords {
                rule,
                workers: passwords
                    .number("workers", 1..=64)
                    .unwrap_or((cores / 2).clamp(1, 4)),
                memory_kib: 64 * 1024,
            },
            describes_server: apps_given || min_length.is_some() || four_classes.is_some(),
            apps,
        }
    }
}

impl Limits {
    fn read(mut section: Section<'_>, lockout: bool) -> Self {
        Self {
            sign_ins_per_minute: section.number("sign_ins_per_minute", 1..=1_000_000_000),
            lockout: section.boolean("lockout").unwrap_or(lockout),
            connections: section.number("connections", 1..=1_000_000).unwrap_or(4096),
            header_bytes: section
                .number("header_bytes", 8192..=262_144)
                .unwrap_or(32_768),
            request_time: Duration::from_secs(
                section.number("request_seconds", 1..=600).unwrap_or(10),
            ),
            cache_entries: section
                .number("cache_entries", 16..=10_000_000)
                .unwrap_or(20_000),
        }
    }
}

fn public_mode(root: &mut Section<'_>, apps: &[AppConfig], has_database: bool) -> bool {
    let products = apps.iter().find_map(|app| app.product.public);
    let public = root.boolean("public").or(products).unwrap_or(false);
    if public && apps.iter().any(|app| app.backend.is_some()) {
        root.problem(
            "public",
            "public mode has no accounts, so it takes no backend",
        );
    }
    let is_offered =
        matches!(apps, [only] if only.dialect.is_some_and(|profile| profile.has_public_mode));
    if public && (!is_offered || has_database) {
        let offering = root
            .products()
            .iter()
            .filter(|profile| profile.has_public_mode);
        let names: Vec<_> = offering.map(|profile| profile.name).collect();
        let names = names.join(" or ");
        root.problem(
            "public",
            format!(
                "public mode takes exactly one app, of the {names} dialect, and no database_url"
            ),
        );
    }
    public
}

fn initial_admin(root: &mut Section<'_>, rule: PasswordRule) -> Option<(String, Secret)> {
    let username = root.value("initial_admin_username", |name| Ok(name.to_owned()));
    let password = root.secret("initial_admin_password", |_| Ok(()));
    match (username, password) {
        (Some(_), Some(password)) if !rule.allows(&password) => root.problem(
            "initial_admin_password",
            format!("it must be {}", rule.describe()),
        ),
        (Some(username), Some(password)) => return Some((username, password)),
        (Some(_), None) => root.problem(
            "initial_admin_username",
            "set DOORWARD_INITIAL_ADMIN_PASSWORD as well",
        ),
        (None, Some(_)) => root.problem(
            "initial_admin_password",
            "set DOORWARD_INITIAL_ADMIN_USERNAME as well",
        ),
        (None, None) => {}
    }
    None
}

pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    decode_text(&std::fs::read(path).map_err(|error| format!("cannot read it: {error}"))?)
}

/// A syntax error names its place but does not quote the line, which may hold a secret.
fn parse(text: &str) -> Result<toml::Table, String> {
    text.parse().map_err(|error: toml::de::Error| {
        let before = error
            .span()
            .and_then(|span| text.get(..span.start))
            .unwrap_or_default();
        let is_escape = before
            .rsplit('\n')
            .next()
            .is_some_and(|line| line.contains('\\'));
        let hint = if is_escape {
            "; put text with backslashes in single quotes"
        } else {
            ""
        };
        format!(
            "line {} is not valid TOML: {}{hint}",
            before.matches('\n').count() + 1,
            error.message()
        )
    })
}

pub(crate) fn long_enough_key(key: &str) -> Result<(), String> {
    match key.chars().count() {
        32.. => Ok(()),
        length => Err(format!(
            "it has {length} characters and needs 32; make one with `openssl rand -hex 32`"
        )),
    }
}

fn logo(path: &Path) -> Result<(bytes::Bytes, &'static str), String> {
    let kind = match path
        .extension()
        .map(|end| end.to_string_lossy().to_lowercase())
        .as_deref()
    {
        Some("svg") => "image/svg+xml",
        Some("png") => "image/png",
        Some("jpg" | "jpeg") => "image/jpeg",
        Some("webp") => "image/webp",
        _ => return Err("its name must end in .svg, .png, .jpg or .webp".into()),
    };
    Ok((
        std::fs::read(path)
            .map_err(|error| format!("cannot read it: {error}"))?
            .into(),
        kind,
    ))
}

fn is_json(format: &str) -> Result<bool, String> {
    matches!(format, "text" | "json")
        .then_some(format == "json")
        .ok_or_else(|| format!("{format:?} is not one of: text, json"))
}

fn log_level(text: &str) -> Result<tracing::Level, String> {
    text.parse()
        .map_err(|_| format!("{text:?} is not one of: error, warn, info, debug, trace"))
}

fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let spelt_out = match text.rsplit_once(':') {
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        Some(("", port)) => format!("0.0.0.0:{port}"),
        _ => text.to_owned(),
    };
    spelt_out.parse().map_err(|_| {
        format!("{text:?} is not an address and port like 127.0.0.1:8000 or 0.0.0.0:8000")
    })
}

fn network(text: &str) -> Result<IpNet, String> {
    let single = || {
        text.parse::<IpAddr>()
            .map(|address| address.to_canonical().into())
    };
    text.parse()
        .or_else(|_| single())
        .map_err(|_| format!("{text:?} is not an address or a network like 10.0.0.0/8"))
}
