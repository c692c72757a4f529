//! `doorward serve`.

use std::net::SocketAddr;
use std::sync::Arc;

use clap::Args;
use tokio_util::sync::CancellationToken;

use super::{Outcome, say};
use crate::config::Config;
use crate::gate::App;
use crate::model::SystemClock;
use crate::server::Server;

#[derive(Args)]
pub(super) struct Options {
    /// The address to listen on; 0.0.0.0:8000 opens it to the network [default: 127.0.0.1:8000]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The app to protect, like http://127.0.0.1:3000
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// The product whose auth API to speak: freesdn, dumb, dotnify, codex-lb or meshdash
    #[arg(long, value_name = "NAME")]
    dialect: Option<String>,
    /// MeshDash's public mode: no sign-in at all, and nothing stored
    #[arg(long)]
    public: bool,
}

impl Options {
    pub fn flags(&self) -> Vec<(&'static str, Option<String>)> {
        vec![
            ("listen", self.listen.clone()),
            ("upstream", self.upstream.clone()),
            ("dialect", self.dialect.clone()),
            ("public", self.public.then(|| "true".into())),
        ]
    }
}

pub(super) async fn run(config: Config) -> Outcome {
    start_logging(config.log_level);
    allow_many_sockets();
    let stop = CancellationToken::new();
    stop_on_signal(stop.clone())?;
    let server = Server::bind(config, Arc::new(SystemClock)).await?;
    for warning in server.gate.identity.unknown_organizations(&server.gate.config.apps).await? {
        tracing::warn!("{warning}");
    }
    for (address, app) in server.apps_served() {
        let to = app
            .config
            .upstream
            .as_ref()
            .map_or("with no upstream".into(), |upstream| format!("in front of {upstream}"));
        say(format!("Doorward is listening on http://{address} for the app {:?}, {to}", app.name()));
    }
    if server.gate.config.public {
        eprintln!("\nWARNING: PUBLIC MODE. Anyone who can reach this address can use the app. There is no sign-in.\n");
    } else if let (false, Some((address, app))) =
        (server.gate.identity.setup_done().await?, server.apps_served().next())
    {
        let token = server.gate.identity.mint_setup_token().await?;
        let base = server.gate.config.public_url.as_ref().map_or_else(|| likely_url(address, app), ToString::to_string);
        say(format!(
            "\nOpen this link to create the first account:\n\n    {base}/_doorward/setup?token={}\n",
            token.expose()
        ));
        if address.ip().is_unspecified() {
            say("From another device, put this machine's name or address in the link.\n");
        }
    }
    server.run(stop).await;
    Ok(())
}

fn likely_url(address: SocketAddr, app: &App) -> String {
    match &app.config.host {
        Some(host) => format!("http://{}:{}", host.name, host.port.unwrap_or(address.port())),
        None if address.ip().is_unspecified() => format!("http://localhost:{}", address.port()),
        None => format!("http://{address}"),
    }
}

fn start_logging(level: tracing::Level) {
    use tracing_subscriber::prelude::*;
    // Libraries log URLs and SQL at their lower levels, and those can hold secrets.
    let filter =
        tracing_subscriber::filter::Targets::new().with_target("doorward", level).with_default(tracing::Level::ERROR);
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(std::io::stderr);
    let _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
}

/// The usual soft limit of 1024 descriptors is below the limit on connections.
fn allow_many_sockets() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    }
}

fn stop_on_signal(stop: CancellationToken) -> std::io::Result<()> {
    #[cfg(unix)]
    let signalled = {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        async move {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        }
    };
    #[cfg(not(unix))]
    let signalled = async { drop(tokio::signal::ctrl_c().await) };
    tokio::spawn(async move {
        signalled.await;
        tracing::info!("stopping");
        stop.cancel();
    });
    Ok(())
}
