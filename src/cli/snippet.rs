//! `doorward snippet`: a reverse proxy's config for the configured apps.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};

use askama::Template;
use clap::Args;

use super::app_flags::{AppFlags, Flags};
use super::console::{Failure, Outcome, say};
use super::open_paths;
use super::store::open_or_create;
use crate::config::{AppConfig, Config};
use crate::gate::App;
use crate::model::{Origin, Secret};
use crate::proxy::forward_auth::{DISGUISED, PASSED_ON, Proxy, SECRET_HEADER, UPGRADES};
use crate::proxy::identity_headers;
use crate::server::Server;

/// The headers of an allow that go on to the app.
const IDENTITY: [&str; 7] = [
    "Remote-User",
    "Remote-Id",
    "Remote-Email",
    "Remote-Name",
    "Remote-Groups",
    "Remote-Role",
    "Remote-Scopes",
];
/// Apps trust these as they do identity headers, so a client's must not reach them.
const DROPPED: [&str; 4] = ["X-Original-URL", "X-Rewrite-URL", "Forwarded", "X-Real-IP"];
/// The headers that an allow replaces, so that the app does not see Doorward's credentials.
const CLEANED: [&str; 3] = ["Cookie", "Authorization", "X-Api-Key"];

#[derive(Args)]
pub(super) struct Options {
    /// nginx, caddy, traefik or envoy
    proxy: Proxy,
    /// The proxy's port for hosts that name none [default: 80, or 443 with a certificate]
    #[arg(long)]
    port: Option<u16>,
    /// The one address that the proxy listens on [default: all]
    #[arg(long, value_name = "ADDRESS")]
    bind: Option<Ipv4Addr>,
    /// The proxy's certificate, for HTTPS
    #[arg(long, value_name = "FILE", requires = "key")]
    certificate: Option<String>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<String>,
    /// The address that Doorward listens on [default: 127.0.0.1:8000]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    #[command(flatten)]
    app: AppFlags,
}

impl Options {
    pub fn flags(&self) -> Flags {
        let mut flags = self.app.flags();
        flags.push(("listen", self.listen.clone()));
        flags
    }
}

/// One host, as the proxy serves it.
struct Site {
    name: String,
    host: Option<String>,
    port: u16,
    doorward: SocketAddr,
    /// `None` for the sign-in host, all of which is Doorward's.
    upstream: Option<Origin>,
    /// Regular expressions for the paths that Doorward answers.
    doorward_paths: Vec<String>,
}

/// All that the templates are filled from.
struct Plan {
    sites: Vec<Site>,
    bind: Option<Ipv4Addr>,
    /// The paths of the certificate and of its key.
    tls: Option<(String, String)>,
    /// Whether a proxy that can get certificates by itself should.
    https: bool,
    /// The secret that the proxy sends to Doorward, if some app's allows carry a credential.
    secret: Option<Secret>,
}

#[derive(Template)]
#[template(path = "snippets/nginx.conf", escape = "none")]
struct Nginx<'a> {
    plan: &'a Plan,
}

#[derive(Template)]
#[template(path = "snippets/Caddyfile", escape = "none")]
struct Caddy<'a> {
    plan: &'a Plan,
}

#[derive(Template)]
#[template(path = "snippets/traefik.yml", escape = "none")]
struct Traefik<'a> {
    plan: &'a Plan,
}

#[derive(Template)]
#[template(path = "snippets/envoy.yaml", escape = "none")]
struct Envoy<'a> {
    plan: &'a Plan,
}

pub(super) async fn run(options: &Options, config: &Config) -> Outcome {
    if config.tls.is_some() {
        return Err(Failure(
            "behind a proxy, leave TLS to the proxy: take [tls] out of the settings".into(),
        ));
    }
    if config.trusted_proxies.is_empty() {
        eprintln!(
            "warning: Doorward answers only the proxies in trusted_proxies. Add: trusted_proxies \
             = [\"127.0.0.1\"]"
        );
    }
    let tls = options.certificate.clone().zip(options.key.clone());
    let wants_https = config.public_url.as_ref().is_some_and(|url| url.https);
    let can_get_certificates = matches!(options.proxy, Proxy::Caddy | Proxy::Traefik);
    let https = tls.is_some() || (wants_https && can_get_certificates);
    if wants_https && !https {
        eprintln!(
            "warning: public_url is HTTPS, and this config is plain HTTP. Give \
             --certificate and --key"
        );
    }
    let port = options.port.unwrap_or(if https { 443 } else { 80 });
    let apps = Server::check(config)?;
    let sites: Vec<_> = apps
        .with_portal()
        .iter()
        .map(|app| Site::of(app, port))
        .collect();
    if sites.len() > 1 && sites.iter().any(|site| site.host.is_none()) {
        return Err(Failure(
            "a proxy tells apps apart by their hosts; give each [[app]] a host".into(),
        ));
    }
    let open = open_paths::report(config, apps.with_portal()).await;
    eprintln!("{open}");
    let secret = proxy_secret(config).await?;
    let plan = &Plan {
        sites,
        bind: options.bind,
        tls,
        https,
        secret,
    };
    let snippet = match options.proxy {
        Proxy::Nginx => Nginx { plan }.render(),
        Proxy::Caddy => Caddy { plan }.render(),
        Proxy::Traefik => Traefik { plan }.render(),
        Proxy::Envoy => Envoy { plan }.render(),
    };
    say(snippet?);
    Ok(())
}

async fn proxy_secret(config: &Config) -> Outcome<Option<Secret>> {
    if !config.apps.iter().any(AppConfig::sends_secrets) {
        return Ok(None);
    }
    let identity = open_or_create(config).await?;
    let secret = identity.backends.proxy_secret().await;
    identity.close().await;
    eprintln!(
        "This config holds a secret, for which Doorward hands out apps' credentials. Let only \
         the proxy read it."
    );
    Ok(Some(secret?))
}

impl Site {
    fn traefik_rule(&self) -> String {
        self.host
            .as_ref()
            .map_or("PathPrefix(`/`)".into(), |name| format!("Host(`{name}`)"))
    }

    fn of(app: &App, default_port: u16) -> Self {
        let upstream = upstream_or_placeholder(app);
        warn_of_manual_settings(app);
        let mut doorward = app.listener;
        if doorward.ip().is_unspecified() {
            doorward.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let name = if app.is_portal() {
            "doorward-sign-in"
        } else {
            app.name()
        };
        let host = app.config.host.as_ref();
        Self {
            name: name.into(),
            host: host.map(|host| host.name.clone()),
            port: host.and_then(|host| host.port).unwrap_or(default_port),
            doorward,
            upstream,
            doorward_paths: doorward_paths(app),
        }
    }
}

fn upstream_or_placeholder(app: &App) -> Option<Origin> {
    if app.is_portal() {
        return None;
    }
    if let Some(upstream) = &app.config.upstream {
        return Some(upstream.origin.clone());
    }
    eprintln!(
        "warning: app {:?} has no upstream; replace 127.0.0.1:3000 with its address",
        app.name()
    );
    "http://127.0.0.1:3000".parse().ok()
}

fn warn_of_manual_settings(app: &App) {
    let upstream = app.config.upstream.as_ref();
    if upstream.is_some_and(|upstream| upstream.origin.https) || !app.config.preserve_host {
        eprintln!(
            "warning: app {:?}: set up the check of its certificate, and the Host that it gets, \
             in the proxy yourself",
            app.name()
        );
    }
}

fn doorward_paths(app: &App) -> Vec<String> {
    // Without an upstream, Doorward could not pass on the app's part of a shared path.
    let mut routes: Vec<&str> = if app.config.upstream.is_some() {
        app.routes.paths().collect()
    } else {
        app.routes.exclusive_paths().collect()
    };
    // A verify reply cannot change a query, so these go through the built-in proxy.
    if let Some(dialect) = app.dialect
        && app.backend.is_some()
    {
        routes.extend(dialect.paths_with_query_credential().iter().copied());
    }
    let mut patterns = vec!["/_doorward(/.*)?".into()];
    patterns.extend(routes.into_iter().map(route_regex));
    patterns
}

fn route_regex(route: &str) -> String {
    let segments: Vec<_> = route.split('/').map(segment_regex).collect();
    segments.join("/") + "/?"
}

fn segment_regex(segment: &str) -> &str {
    if segment.starts_with("{*") {
        ".*"
    } else if segment.starts_with('{') {
        "[^/]+"
    } else {
        segment
    }
}

impl Plan {
    fn by_port(&self) -> BTreeMap<u16, Vec<&Site>> {
        let mut ports: BTreeMap<u16, Vec<&Site>> = BTreeMap::new();
        for site in &self.sites {
            ports.entry(site.port).or_default().push(site);
        }
        ports
    }

    fn nginx_address(&self, site: &Site) -> String {
        self.address(&site.port).trim_start_matches(':').into()
    }

    fn address(&self, port: &u16) -> String {
        match self.bind {
            Some(address) => format!("{address}:{port}"),
            None => format!(":{port}"),
        }
    }
}

/// How nginx spells a header in a variable.
fn nginx_variable(header: &str) -> String {
    header.to_lowercase().replace('-', "_")
}

fn dropped_names() -> impl Iterator<Item = &'static str> {
    DROPPED.into_iter().chain(identity_headers::single_names())
}

/// nginx removes headers by name only. By default it ignores those with `_` or `.` in their names.
fn dropped_by_nginx() -> Vec<String> {
    dropped_names()
        .map(String::from)
        .chain(identity_headers::known_family_members())
        .collect()
}

/// Each family ends in `*`.
fn dropped_patterns() -> Vec<String> {
    let families = identity_headers::prefixes().map(|prefix| format!("{prefix}*"));
    families.chain(dropped_names().map(String::from)).collect()
}

fn dropped_regex() -> String {
    dropped_patterns()
        .join("|")
        .replace('*', ".*")
        .replace('-', "[^a-z0-9]")
}

/// Envoy removes the headers that an allow names, so it must show Doorward each one that may be
/// among them.
fn shown_by_envoy() -> BTreeSet<&'static str> {
    let names = identity_headers::prefixes().chain(identity_headers::single_names());
    names.filter_map(|name| name.split('-').next()).collect()
}

fn copied_headers() -> Vec<&'static str> {
    [&IDENTITY[..], &CLEANED].concat()
}
