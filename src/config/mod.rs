//! Turns flags, `DOORWARD_*` variables and a TOML file, in that order of rank, into one validated
//! value.

mod apps;
mod client;
mod file;
mod https;
mod mail;
mod pem;
mod reader;
mod server;
mod sessions;
mod sso;
mod store_urls;
mod stored;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use ipnet::IpNet;

pub(crate) use self::apps::app::AppConfig;
use self::apps::app_list::{AppContext, AppList, ask_for_lockout, strictest_password_rule};
pub(crate) use self::apps::headers::{Claim, MappedHeaders, RequestHeader};
pub(crate) use self::apps::product::{ProductSettings, Profile, Variables};
pub(crate) use self::apps::rule::{Allow, Rule};
pub(crate) use self::apps::upstream::{Transport, UpstreamAddress};
use self::client::DeclaredClient;
use self::file::parse_toml;
pub(crate) use self::file::{read_pem, read_text};
use self::https::HttpsSettings;
pub(crate) use self::https::{Acme, Dns, DnsProvider, Rfc2136};
pub(crate) use self::mail::Mail;
use self::mail::MailSettings;
use self::reader::{Reader, Section};
use self::server::RuleOverrides;
pub(crate) use self::server::{Certificate, Limits, Passwords};
pub(crate) use self::sessions::SessionLimits;
pub(crate) use self::sso::DeclaredProvider;
pub(crate) use self::stored::{AppSettings, LeftOut, Outline, REQUEST_HEADERS, Stored, name_in};
pub(crate) use self::values::{long_enough_key, number};
use self::values::{network, socket_address};
use crate::model::{Origin, OutboundProxy, Secret};

#[derive(Clone, Debug)]
pub(crate) struct Config {
    /// The main listener. There is none if every app has its own and no setting asks for one.
    pub listen: Option<SocketAddr>,
    /// Whether a setting gives that address.
    names_listener: bool,
    pub data_dir: PathBuf,
    /// That of the settings or, after [`Self::use_chosen_public_url`], the one chosen on the pages.
    /// A running server has the current one in its apps.
    pub public_url: Option<Origin>,
    names_public_url: bool,
    /// The chosen `public_url` as it is stored, if HTTPS stands in for its plain HTTP.
    pub plain_public_url: Option<Origin>,
    pub trusted_proxies: Vec<IpNet>,
    /// The server's own certificate, from files.
    pub tls: Option<Certificate>,
    pub acme: Option<Acme>,
    pub local_ca: bool,
    /// A plain listener that sends browsers to HTTPS, and answers HTTP-01.
    pub redirect_from: Option<SocketAddr>,
    pub hsts: bool,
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
    pub logo: Option<(Bytes, &'static str)>,
    pub initial_admin: Option<(String, Secret)>,
    pub allow_registration: bool,
    /// A product's public mode: nobody is asked to sign in.
    pub public: bool,
    /// The database lives only as long as the process.
    pub in_memory: bool,
    pub embedded: bool,
    pub mail: Option<Mail>,
    pub providers: Vec<DeclaredProvider>,
    pub clients: Vec<DeclaredClient>,
    /// Where the provider of an `org_admin` may be, besides on the internet.
    pub sso_allowed_networks: Vec<IpNet>,
    /// Through which providers are reached.
    pub outbound_proxy: Option<OutboundProxy>,
    /// Where reset links lead.
    pub link_base: Option<Origin>,
    /// Hands anyone who asks the reset link of any account. For development without a mail server.
    pub danger_show_reset_link: bool,
    /// Lets anyone make Doorward fetch a client's document from this machine. For tests.
    pub danger_loopback_client_documents: bool,
    pub limits: Limits,
    pub passwords: Passwords,
    pub sessions: SessionLimits,
    pub apps: Vec<AppConfig>,
    /// The stored apps that are not among `apps`.
    pub left_out: Vec<LeftOut>,
    /// The dialects that a stored app can choose from.
    pub products: Vec<&'static Profile>,
    rule_overrides: RuleOverrides,
    /// Whether any setting describes apps or passwords. If none did, a command follows the last
    /// server's rule.
    pub describes_server: bool,
}

/// Everything that settings are read from. Nothing is taken from the process behind the caller's
/// back.
#[derive(Clone, Default)]
pub(crate) struct Sources {
    pub file: Option<PathBuf>,
    /// TOML, for when there is no file.
    pub text: String,
    /// For the library, whose app is the program itself: it has no upstream, and gets no dialect
    /// for that.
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
        for problem in &self.0 {
            write!(f, "\n  {problem}")?;
        }
        Ok(())
    }
}

impl Config {
    pub fn load(mut sources: Sources) -> Result<Self, Problems> {
        let file_from_variable = sources.variables.remove("DOORWARD_CONFIG");
        let file = sources.file.or(file_from_variable.map(PathBuf::from));
        let table = match &file {
            Some(path) => read_text(path)
                .and_then(|text| parse_toml(&text))
                .map_err(|why| format!("{}: {why}", path.display())),
            None => parse_toml(&sources.text),
        };
        let table = table.map_err(|why| Problems(vec![why]))?;

        let folder = file.as_deref().and_then(Path::parent);
        let outbound_proxy = OutboundProxy::from_variables(&sources.variables);
        let reader = Reader::new(sources.flags, sources.variables, folder);
        let config = Self::read(reader.root(table), &sources.products, sources.embedded);
        reader.finish().map_err(Problems)?;
        Ok(Self {
            outbound_proxy,
            ..config
        })
    }

    /// With any source of certificates, every listener does.
    pub fn speaks_https(&self) -> bool {
        self.tls.is_some() || self.manages_certificates()
    }

    pub fn manages_certificates(&self) -> bool {
        self.acme.is_some() || self.local_ca
    }

    /// `public_url`, if a setting names it.
    pub fn named_public_url(&self) -> Option<&Origin> {
        self.public_url.as_ref().filter(|_| self.names_public_url)
    }

    /// Why `public_url` cannot be chosen on the pages, if it cannot.
    pub fn why_no_chosen_public_url(&self) -> Option<&'static str> {
        if self.names_public_url {
            Some("The setting public_url names this address, so it is changed there.")
        } else if self.embedded {
            Some("Doorward runs inside another program, which must set public_url itself.")
        } else if self.listen.is_none() {
            Some("People sign in on the main listener, and there is none. Set listen, and restart.")
        } else {
            None
        }
    }

    /// Takes the `public_url` that an admin has chosen on the pages, if the settings allow one.
    pub fn use_chosen_public_url(&mut self, chosen: Option<Origin>) {
        if self.why_no_chosen_public_url().is_none() {
            self.public_url = chosen.clone().map(|url| self.reachable(url));
            self.plain_public_url = chosen.filter(|url| self.public_url.as_ref() != Some(url));
        }
    }

    /// A `public_url` that was chosen before HTTPS was switched on would lock everyone out.
    pub fn reachable(&self, mut chosen: Origin) -> Origin {
        if chosen.https || !self.manages_certificates() {
            return chosen;
        }
        let has_left_port_80 = self.redirect_from.is_some() || self.main_listener().port() == 443;
        if !has_left_port_80 {
            chosen.host.port = Some(chosen.port());
        }
        Origin::new(true, chosen.host)
    }

    /// Where the secret key is kept unless a setting gives it.
    pub fn key_path(&self) -> PathBuf {
        self.data_dir.join("secret.key")
    }

    /// What is unsafe about the issuer or a declared client, though it works.
    pub fn client_warnings(&self) -> Vec<String> {
        let mut warnings = client::warnings(&self.clients, &self.apps, self.public_url.as_ref());
        warnings.extend(client::shared_audiences(&self.clients, &self.apps));
        warnings
    }

    /// Problems are reported in the order of these steps. A section reports its unknown keys when
    /// it is dropped, so those of `[[sso]]`, `[passwords]` and the top level come last.
    fn read(mut root: Section<'_>, products: &[&'static Profile], embedded: bool) -> Self {
        let named_listener = root.value("listen", socket_address);
        let main_listener = named_listener.unwrap_or((Ipv4Addr::LOCALHOST, 8000).into());
        let data_dir = root.path("data_dir");
        let data_dir = data_dir.unwrap_or_else(|| "doorward-data".into());

        let context = AppContext {
            main_listener,
            data_dir: &data_dir,
            products,
            embedded,
        };
        let apps = AppList::read(&mut root, &context);

        let mut password_section = root.table("passwords");
        let rule_overrides = RuleOverrides::read(&mut password_section);
        let password_rule = rule_overrides.apply_to(strictest_password_rule(&apps.apps));

        let public_url = root.value("public_url", str::parse);
        let MailSettings { mail, link_base } =
            MailSettings::read(root.table("mail"), public_url.as_ref());
        let database_url = store_urls::read_database_url(&mut root);
        let public = apps.read_public_mode(&mut root, products, database_url.as_ref());
        let https = HttpsSettings::read(&mut root, &apps.apps);
        if public && (https.acme.is_some() || https.local_ca) {
            let why = "it stores nothing, so it cannot keep the keys of [acme] or local_ca; \
                       use a certificate from a file";
            root.problem("public", why);
        }
        https.check_public_url(&root, public_url.as_ref());
        let allow_registration = apps.read_allow_registration(&mut root);
        let show_reset_link = root.boolean("danger_show_reset_link").unwrap_or(false);
        let loopback_documents = root.boolean("danger_loopback_client_documents");
        let trusted_proxies = root.list("trusted_proxies", network);

        let mut sso_sections = root.tables("sso", "[[sso]]");
        let providers = sso_sections.iter_mut().filter_map(sso::read).collect();
        let sso_allowed_networks = root.list("sso_allowed_networks", network);

        let clients = client::read_all(&mut root, public_url.as_ref());
        if public_url.is_none() && apps.apps.iter().any(|app| app.oauth) {
            let why = "oauth = true needs it: it is the issuer, like \"https://auth.example.com\"";
            root.problem("public_url", why);
        }
        let redis_url = store_urls::read_redis_url(&mut root);
        let redis_ca = root.file("redis_ca");
        let metrics_listen = root.value("metrics_listen", socket_address);
        let audit_life = server::read_audit_life(&mut root);
        let log_json = server::read_log_json(&mut root);
        let secret_key = root.secret_with_blank_lines("secret_key", long_enough_key);
        let log_level = server::read_log_level(&mut root);
        let title = server::read_title(&mut root);
        let logo = server::read_logo(&mut root);
        let initial_admin = server::read_initial_admin(&mut root, password_rule);
        let limits = Limits::read(root.table("limits"), ask_for_lockout(&apps.apps));
        let sessions = SessionLimits::read(root.table("sessions"));
        let passwords = Passwords::read(&mut password_section, password_rule);

        let needs_main_listener =
            named_listener.is_some() || public_url.is_some() || apps.use_main_listener();
        let mut listeners: Vec<_> = apps.apps.iter().filter_map(|app| app.listen).collect();
        listeners.extend(needs_main_listener.then_some(main_listener));
        listeners.extend(metrics_listen);
        https.check_redirect(&root, &listeners);
        Self {
            listen: needs_main_listener.then_some(main_listener),
            names_listener: named_listener.is_some(),
            data_dir,
            names_public_url: public_url.is_some(),
            plain_public_url: None,
            public_url,
            trusted_proxies,
            tls: https.certificate,
            acme: https.acme,
            local_ca: https.local_ca,
            redirect_from: https.redirect_from,
            hsts: https.hsts,
            database_url,
            redis_url,
            redis_ca,
            metrics_listen,
            audit_life,
            log_json,
            secret_key,
            log_level,
            title,
            logo,
            initial_admin: initial_admin.or_else(|| apps.initial_admin()),
            allow_registration,
            public,
            in_memory: public,
            embedded,
            danger_show_reset_link: show_reset_link && mail.is_none(),
            danger_loopback_client_documents: loopback_documents.unwrap_or(false),
            mail,
            providers,
            clients,
            sso_allowed_networks,
            outbound_proxy: None,
            link_base,
            limits,
            passwords,
            sessions,
            describes_server: apps.is_configured || !rule_overrides.is_empty(),
            apps: apps.apps,
            left_out: Vec::new(),
            products: products.to_vec(),
            rule_overrides,
        }
    }
}
