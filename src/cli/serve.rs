//! `doorward serve`: sets up the process (logging, limits, signals) and runs the server.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use clap::Args;
#[cfg(unix)]
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::app_flags::{AppFlags, Flags};
use super::console::{Outcome, say};
use super::open_paths;
use crate::config::{Config, Sources};
use crate::gate::{App, Gate};
use crate::model::{Secret, SystemClock};
use crate::pages::paths::ROOT_PAGE;
use crate::server::{Control, Server};

#[derive(Args)]
pub(super) struct Options {
    /// The address to listen on; 0.0.0.0:8000 opens it to the network [default: 127.0.0.1:8000]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    #[command(flatten)]
    app: AppFlags,
    /// MeshDash's public mode: no sign-in at all, and nothing stored
    #[arg(long)]
    public: bool,
}

impl Options {
    pub fn flags(&self) -> Flags {
        let mut flags = self.app.flags();
        flags.push(("listen", self.listen.clone()));
        flags.push(("public", self.public.then(|| "true".into())));
        flags
    }
}

pub(super) async fn run(config: Config, sources: Sources) -> Outcome {
    start_logging(&config);
    raise_descriptor_limit();
    let stop = CancellationToken::new();
    stop_on_signal(stop.clone())?;
    let server = Server::bind(config, Arc::new(SystemClock)).await?;
    reload_on_signal(server.control.clone(), sources)?;
    announce(&server.control).await?;
    server.run(stop).await;
    Ok(())
}

/// Tells the operator where the server listens, what is open, and how to create the first account.
async fn announce(control: &Control) -> Outcome {
    let gate = control.gate();
    let config = &gate.config;
    let apps = gate.apps.read().with_portal().to_vec();
    log_warnings(gate, &apps).await?;
    log_client_warnings(config);
    let setup_token = mint_setup_token(gate).await?;

    let mut lines: Vec<_> = apps
        .iter()
        .map(|app| describe_listener(config, app))
        .collect();
    if let Some(address) = control.redirect_listener() {
        lines.push(format!("Requests to http://{address} are sent to HTTPS."));
    }
    let open_paths = open_paths::report(config, &apps).await;
    lines.push(open_paths);
    if let Some(authority) = gate.identity.certificates.local_ca()
        && let Some(app) = apps.first()
    {
        lines.extend(root_instructions(config, app, authority.fingerprint()));
    }
    if let (Some(token), Some(app)) = (setup_token, apps.first()) {
        lines.extend(setup_instructions(config, app, &token));
    }
    if config.public {
        eprintln!(
            "\nWARNING: PUBLIC MODE. Anyone who can reach this address can use the app. There is \
             no sign-in.\n"
        );
    }
    say(lines.join("\n"));
    Ok(())
}

fn log_client_warnings(config: &Config) {
    for warning in config.client_warnings() {
        tracing::warn!("{warning}");
    }
}

async fn log_warnings(gate: &Gate, apps: &[Arc<App>]) -> Outcome {
    let organizations = &gate.identity.organizations;
    let unknown_organizations = organizations.warn_of_unknown(&gate.config).await?;
    let app_warnings = apps.iter().flat_map(|app| app.warnings());
    for warning in unknown_organizations.into_iter().chain(app_warnings) {
        tracing::warn!("{warning}");
    }
    Ok(())
}

/// `None` if the server needs no setup.
async fn mint_setup_token(gate: &Gate) -> Outcome<Option<Secret>> {
    let setup = &gate.identity.setup;
    if gate.config.public || setup.is_done().await? {
        return Ok(None);
    }
    let token = setup.mint_token().await?;
    Ok(Some(token))
}

fn describe_listener(config: &Config, app: &App) -> String {
    let purpose = match &app.config.upstream {
        _ if app.is_portal() => "for signing in".into(),
        Some(upstream) => format!("for the app {:?}, in front of {upstream}", app.name()),
        None => format!("for the app {:?}, with no upstream", app.name()),
    };
    let scheme = scheme(config);
    format!(
        "Doorward is listening on {scheme}://{} {purpose}",
        app.listener
    )
}

fn root_instructions(config: &Config, app: &App, fingerprint: &str) -> Vec<String> {
    let purpose = "Each device must trust the local root certificate. Open this link on it";
    let mut lines = link(config, app, purpose, ROOT_PAGE);
    lines.push(format!(
        "The root's SHA-256 fingerprint is:\n\n    {fingerprint}"
    ));
    lines
}

fn setup_instructions(config: &Config, app: &App, token: &Secret) -> Vec<String> {
    let purpose = "Open this link to create the first account";
    let target = format!("/_doorward/setup?token={}", token.expose());
    link(config, app, purpose, &target)
}

fn link(config: &Config, app: &App, purpose: &str, target: &str) -> Vec<String> {
    let base = match &app.public_url {
        Some(url) => url.to_string(),
        None => format!("{}://{}", scheme(config), likely_host(app)),
    };
    let mut lines = vec![format!("\n{purpose}:\n\n    {base}{target}\n")];
    if app.listener.ip().is_unspecified() && app.public_url.is_none() {
        lines.push("From another device, put this machine's name or address in the link.\n".into());
    }
    lines
}

fn scheme(config: &Config) -> &'static str {
    if config.speaks_https() {
        "https"
    } else {
        "http"
    }
}

fn likely_host(app: &App) -> String {
    match &app.config.host {
        Some(host) => {
            // Any label of a wildcard leads to the app.
            let name = host.name.replace('*', "www");
            format!("{name}:{}", host.port.unwrap_or(app.listener.port()))
        }
        None if is_at_localhost(app.listener.ip()) => format!("localhost:{}", app.listener.port()),
        None => app.listener.to_string(),
    }
}

/// Passkeys work at that name, and at no bare address.
fn is_at_localhost(address: IpAddr) -> bool {
    address.is_unspecified() || address == Ipv4Addr::LOCALHOST || address == Ipv6Addr::LOCALHOST
}

#[cfg(unix)]
fn reload_on_signal(control: Arc<Control>, sources: Sources) -> io::Result<()> {
    let mut hangups = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            if let Err(failure) = reload(&control, &sources).await {
                tracing::error!("keeping the old settings: {}", failure.0);
            }
        }
    });
    Ok(())
}

#[cfg(unix)]
async fn reload(control: &Arc<Control>, sources: &Sources) -> Outcome {
    let config = Config::load(sources.clone())?;
    control.reload(&config).await?;
    tracing::info!(
        "reloaded the apps, rules, clients and certificates; other settings take a restart"
    );
    log_client_warnings(&config);
    let gate = control.gate();
    let apps = gate.apps.read().with_portal().to_vec();
    let open_paths = open_paths::report(&gate.config, &apps).await;
    say(open_paths);
    Ok(())
}

#[cfg(not(unix))]
fn reload_on_signal(_: Arc<Control>, _: Sources) -> io::Result<()> {
    Ok(())
}

fn start_logging(config: &Config) {
    // Libraries log URLs and SQL at their lower levels, and those can hold secrets.
    let filter = Targets::new()
        .with_target("doorward", config.log_level)
        .with_default(tracing::Level::ERROR);
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(io::stderr);
    let lines = if config.log_json {
        lines
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .boxed()
    } else {
        lines.boxed()
    };
    let _ = tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .try_init();
}

/// The usual soft limit of 1024 descriptors is below the limit on connections.
fn raise_descriptor_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Resource::Nofile).maximum;
        let raised = Rlimit {
            current: maximum,
            maximum,
        };
        let _ = setrlimit(Resource::Nofile, raised);
    }
}

fn stop_on_signal(stop: CancellationToken) -> io::Result<()> {
    #[cfg(unix)]
    let signalled = {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        }
    };
    #[cfg(not(unix))]
    let signalled = async {
        let _ = tokio::signal::ctrl_c().await;
    };
    tokio::spawn(async move {
        signalled.await;
        tracing::info!("stopping");
        stop.cancel();
    });
    Ok(())
}
