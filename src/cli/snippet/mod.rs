//! `doorward snippet`: a reverse proxy's config for the configured apps.

mod caddy;
mod envoy;
mod headers;
mod nginx;
mod plan;
mod site;
mod traefik;

use std::net::Ipv4Addr;

use clap::Args;

use self::plan::Plan;
use self::site::{PortMapping, Ports, Site};
use super::app_flags::{AppFlags, Flags};
use super::console::{Failure, Outcome, say};
use super::open_paths;
use super::store::open_or_create;
use crate::config::{AppConfig, Config};
use crate::model::Secret;
use crate::proxy::forward_auth::Proxy;
use crate::server::Server;

#[derive(Args)]
pub(super) struct Options {
    /// nginx, caddy, traefik or envoy
    proxy: Proxy,
    /// The proxy's port for hosts that name none [default: 80, or 443 with a certificate]
    #[arg(long)]
    port: Option<u16>,
    /// Hosts that name the first port reach the proxy at the second, as with docker -p 8080:80
    #[arg(long, value_name = "OUTER:INNER")]
    map_port: Vec<PortMapping>,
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

pub(super) async fn run(options: &Options, config: &Config) -> Outcome {
    if config.speaks_https() {
        return Err(Failure(
            "behind a proxy, leave TLS to the proxy: take [tls] and [acme] out of the settings"
                .into(),
        ));
    }
    if config.trusted_proxies.is_empty() {
        eprintln!(
            "warning: Doorward answers only the proxies in trusted_proxies. Add: trusted_proxies \
             = [\"127.0.0.1\"]"
        );
    }
    let https = serves_https(options, config);
    let ports = Ports {
        default: options.port.unwrap_or(if https { 443 } else { 80 }),
        mappings: &options.map_port,
    };
    let apps = Server::check(config)?;
    let is_provider = !config.clients.is_empty() || config.apps.iter().any(|app| app.oauth);
    let mut sites = Vec::new();
    for app in apps.with_portal() {
        if app.config.host.is_none() && apps.only_serves_pages(app) {
            continue;
        }
        let mut site = Site::of(app, options.proxy, &ports);
        // A client can be added at any time. Until then, Doorward passes these on to an upstream.
        if app.signs_in && (is_provider || app.config.upstream.is_some()) {
            site.route_discovery();
        }
        sites.push(site);
    }
    if sites.len() > 1 && sites.iter().any(|site| site.host.is_none()) {
        return Err(Failure(
            "a proxy tells apps apart by their hosts; give each [[app]] a host".into(),
        ));
    }
    let open = open_paths::report(config, apps.with_portal()).await;
    eprintln!("{open}");
    let secret = proxy_secret(config).await?;
    let plan = Plan {
        sites,
        bind: options.bind,
        tls: options.certificate.clone().zip(options.key.clone()),
        https,
        secret,
    };
    warn_of_grpc_without_tls(options.proxy, &plan);
    let snippet = match options.proxy {
        Proxy::Nginx => nginx::render(&plan),
        Proxy::Caddy => caddy::render(&plan),
        Proxy::Traefik => traefik::render(&plan),
        Proxy::Envoy => envoy::render(&plan),
    };
    say(snippet?);
    Ok(())
}

fn serves_https(options: &Options, config: &Config) -> bool {
    let wants_https = config.public_url.as_ref().is_some_and(|url| url.https);
    let can_get_certificates = matches!(options.proxy, Proxy::Caddy | Proxy::Traefik);
    let https = options.certificate.is_some() || (wants_https && can_get_certificates);
    if wants_https && !https {
        eprintln!(
            "warning: public_url is HTTPS, and this config is plain HTTP. Give \
             --certificate and --key"
        );
    }
    https
}

fn warn_of_grpc_without_tls(proxy: Proxy, plan: &Plan) {
    let needs_tls = matches!(proxy, Proxy::Nginx | Proxy::Caddy);
    if needs_tls && plan.has_h2c() && !plan.https {
        eprintln!(
            "warning: gRPC clients need HTTP/2, which this config offers over HTTPS only. Give \
             --certificate and --key"
        );
    }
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
