//! `doorward serve`.

use std::sync::Arc;

use clap::Args;
use tokio_util::sync::CancellationToken;

use super::app_flags::AppFlags;
use super::{Outcome, open_paths, say};
use crate::config::{Config, Sources};
use crate::gate::{App, Gate};
use crate::model::SystemClock;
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
    pub fn flags(&self) -> Vec<(&'static str, Option<String>)> {
        let mut flags = self.app.flags();
        flags.push(("listen", self.listen.clone()));
        flags.push(("public", self.public.then(|| "true".into())));
        flags
    }
}

pub(super) async fn run(config: Config, sources: Sources) -> Outcome {
    start_logging(config.log_level, config.log_json);
    allow_many_sockets();
    let stop = CancellationToken::new();
    stop_on_signal(stop.clone())?;
    let server = Server::bind(config, Arc::new(SystemClock)).await?;
    reload_on_signal(server.control.clone(), sources)?;
    announce(server.control.gate()).await?;
    server.run(stop).await;
    Ok(())
}

async fn announce(gate: &Gate) -> Outcome {
    let (config, apps) = (&gate.config, gate.apps.read().with_portal().to_vec());
    let scheme = if config.tls.is_some() {
        "https"
    } else {
        "http"
    };
    for warning in gate
        .identity
        .organizations
        .warn_of_unknown(&config.apps)
        .await?
        .into_iter()
        .chain(apps.iter().flat_map(|app| app.warnings()))
    {
        tracing::warn!("{warning}");
    }
    let token = match config.public || gate.identity.setup.is_done().await? {
        true => None,
        false => Some(gate.identity.setup.mint_token().await?),
    };
    let mut lines = Vec::new();
    for app in &apps {
        let purpose = match &app.config.upstream {
            _ if app.is_portal() => "for signing in".into(),
            Some(upstream) => format!("for the app {:?}, in front of {upstream}", app.name()),
            None => format!("for the app {:?}, with no upstream", app.name()),
        };
        lines.push(format!(
            "Doorward is listening on {scheme}://{} {purpose}",
            app.listener
        ));
    }
    lines.push(open_paths::report(config, &apps).await);
    if let (Some(token), Some(app)) = (token, apps.first()) {
        let base = config.public_url.as_ref().map_or_else(
            || format!("{scheme}://{}", likely_host(app)),
            ToString::to_string,
        );
        lines.push(format!(
            "\nOpen this link to create the first account:\n\n    {base}/_doorward/setup?token={}\n",
            token.expose()
        ));
        if app.listener.ip().is_unspecified() && config.public_url.is_none() {
            lines.push(
                "From another device, put this machine's name or address in the link.\n".into(),
            );
        }
    }
    if config.public {
        eprintln!(
            "\nWARNING: PUBLIC MODE. Anyone who can reach this address can use the app. There is no sign-in.\n"
        );
    }
    say(lines.join("\n"));
    Ok(())
}

fn likely_host(app: &App) -> String {
    match &app.config.host {
        Some(host) => format!("{}:{}", host.name, host.port.unwrap_or(app.listener.port())),
        None if app.listener.ip().is_unspecified() => format!("localhost:{}", app.listener.port()),
        None => app.listener.to_string(),
    }
}

#[cfg(unix)]
fn reload_on_signal(control: Arc<Control>, sources: Sources) -> std::io::Result<()> {
    let mut hangups = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            let reload =
                async { Outcome::Ok(control.reload(&Config::load(sources.clone())?).await?) };
            match reload.await {
                Ok(()) => {
                    tracing::info!(
                        "reloaded the apps, rules and certificates; other settings take a restart"
                    );
                    let apps = control.gate().apps.read().with_portal().to_vec();
                    say(open_paths::report(&control.gate().config, &apps).await);
                }
                Err(super::Failure(why)) => tracing::error!("keeping the old settings: {why}"),
            }
        }
    });
    Ok(())
}

#[cfg(not(unix))]
fn reload_on_signal(_: Arc<Control>, _: Sources) -> std::io::Result<()> {
    Ok(())
}

fn start_logging(level: tracing::Level, as_json: bool) {
    use tracing_subscriber::prelude::*;
    // Libraries log URLs and SQL at their lower levels, and those can hold secrets.
    let filter = tracing_subscriber::filter::Targets::new()
        .with_target("doorward", level)
        .with_default(tracing::Level::ERROR);
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(std::io::stderr);
    let lines = if as_json {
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
fn allow_many_sockets() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(
            Resource::Nofile,
            Rlimit {
                current: maximum,
                maximum,
            },
        );
    }
}

fn stop_on_signal(stop: CancellationToken) -> std::io::Result<()> {
    #[cfg(unix)]
    let signalled = {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut terminate, mut interrupt) = (
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        );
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
