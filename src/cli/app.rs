//! `doorward app`: manages the stored apps. A running server follows each change within a second.

use std::net::SocketAddr;
use std::sync::Arc;

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::console::{Format, Outcome, print_json, print_table, say};
use super::store::{open_existing, open_or_create};
use crate::api::AppReply;
use crate::config::{AppSettings, Config, name_in};
use crate::gate::{AppEntry, Gate};
use crate::identity::{Admin, Identity, inspect_stored};
use crate::server::{Offline, Server};

const CHANGE_EXAMPLES: &str = r#"Examples:
  doorward app change wiki upstream=http://127.0.0.1:3001 host=null
  doorward app change wiki 'rules=[{"path": "/admin/*", "groups": ["ops"]}]'"#;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add an app
    Add(NewApp),
    /// Change an app's settings or rules
    #[command(after_help = CHANGE_EXAMPLES)]
    Change {
        name: String,
        /// A key of [[app]] and its value, in JSON unless it is text; null removes the key
        #[arg(required = true, value_name = "KEY=VALUE", value_parser = setting)]
        settings: Vec<(String, Value)>,
    },
    /// List the apps
    List(Format),
    /// Remove an app, which ends its sessions, keys and guest links
    Remove { name: String },
}

#[derive(Args)]
pub(super) struct NewApp {
    name: String,
    /// The app's own address, like http://127.0.0.1:3000; leave it out behind another proxy
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// The host name at which people reach it [default: any]
    #[arg(long)]
    host: Option<String>,
    /// A port of its own, at the main listener's address [default: the main listener]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// Like --port, with the address, like 0.0.0.0:8001
    #[arg(long, value_name = "ADDR", conflicts_with = "port")]
    listen: Option<SocketAddr>,
    /// What people see it called [default: the name]
    #[arg(long)]
    title: Option<String>,
    /// The product whose auth API to speak
    #[arg(long, value_name = "NAME")]
    dialect: Option<String>,
    /// The organization whose accounts it admits [default: the first]
    #[arg(long, value_name = "SLUG")]
    organization: Option<String>,
    /// Send the app its own address as Host, for an app that refuses any other
    #[arg(long)]
    no_preserve_host: bool,
}

pub(super) async fn run(command: Command, mut config: Config) -> Outcome {
    let identity = match command {
        Command::Add(_) => open_or_create(&config).await?,
        _ => open_existing(&config).await?,
    };
    let new_app = app_with_new_port(&command, &identity).await?;
    use_outline(&mut config, &identity).await?;
    let apps = Server::check(&config)?;
    let gate = Gate::new(identity, config, apps);
    gate.deploy_offline(Arc::new(Offline { new_app })).await;

    let outcome = match command {
        Command::Add(new) => add(&gate, new).await,
        Command::Change { name, settings } => change(&gate, &name, settings).await,
        Command::List(format) => list(&gate, format).await,
        Command::Remove { name } => remove(&gate, &name).await,
    };
    gate.identity.close().await;
    outcome
}

/// The app whose port is to be tried. One that it has already may be held by the server.
async fn app_with_new_port(command: &Command, identity: &Identity) -> Outcome<Option<String>> {
    let (name, settings) = match command {
        Command::Add(new) => return Ok(Some(new.name.clone())),
        Command::Change { name, settings } => (name, settings),
        _ => return Ok(None),
    };
    let stored = identity.stored_apps.read().await?;
    let app = stored.apps.iter().find(|app| name_in(app) == name);
    let old = app.and_then(|app| app.get("listen"));
    let is_moved = settings
        .iter()
        .any(|(key, new)| key == "listen" && Some(new) != old);
    Ok(is_moved.then(|| name.clone()))
}

/// Completes the settings from those of the server that ran last.
pub(super) async fn use_outline(config: &mut Config, identity: &Identity) -> Outcome {
    if let Some(outline) = identity.stored_apps.outline().await? {
        config.use_outline(&outline);
    }
    Ok(())
}

/// Adds the stored apps to the settings, as a server would.
pub(super) async fn add_stored_apps(config: &mut Config) -> Outcome {
    let stored = inspect_stored(config).await?;
    *config = config.with_stored(&stored, |_, _| Ok(()));
    Ok(())
}

async fn add(gate: &Gate, new: NewApp) -> Outcome {
    let main_listener = gate.config.main_listener();
    let on_port = |port| SocketAddr::new(main_listener.ip(), port);
    let listen = new.listen.or(new.port.map(on_port));
    let settings: AppSettings = serde_json::from_value(json!({
        "name": new.name,
        "title": new.title,
        "upstream": new.upstream,
        "host": new.host,
        "listen": listen,
        "dialect": new.dialect,
        "organization": new.organization,
        "preserve_host": new.no_preserve_host.then_some(false),
    }))?;
    let entry = gate.add_app(&Admin::operator(), None, settings).await?;
    let listener = listen.unwrap_or(main_listener);
    say(format!("Added {}, on {listener}.", entry.name));
    Ok(())
}

async fn change(gate: &Gate, name: &str, settings: Vec<(String, Value)>) -> Outcome {
    let changes = settings.into_iter().collect();
    gate.change_app(&Admin::operator(), None, name, changes)
        .await?;
    say(format!("Changed {name}."));
    Ok(())
}

fn setting(text: &str) -> Result<(String, Value), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
    let value = serde_json::from_str(value).unwrap_or_else(|_| value.into());
    Ok((key.into(), value))
}

async fn list(gate: &Gate, format: Format) -> Outcome {
    let entries = gate.app_entries(&Admin::operator()).await?;
    if format.json {
        let apps: Vec<_> = entries.into_iter().map(AppReply::from).collect();
        return print_json(&apps);
    }
    let heading = ["NAME", "KIND", "HOST", "LISTEN", "UPSTREAM"].map(String::from);
    let mut rows = vec![heading];
    let main_listener = gate.config.main_listener().to_string();
    rows.extend(entries.iter().map(|app| table_row(app, &main_listener)));
    print_table(&rows);
    for entry in &entries {
        if let Some(why) = &entry.problem {
            eprintln!(
                "warning: the stored app {:?} is left out: {why}",
                entry.name
            );
        }
    }
    Ok(())
}

fn table_row(app: &AppEntry, main_listener: &str) -> [String; 5] {
    let text = |key: &str| app.settings.get(key).and_then(Value::as_str);
    let kind = if app.is_stored { "stored" } else { "declared" };
    [
        app.name.as_str(),
        kind,
        text("host").unwrap_or("any"),
        text("listen").unwrap_or(main_listener),
        text("upstream").unwrap_or("-"),
    ]
    .map(String::from)
}

async fn remove(gate: &Gate, name: &str) -> Outcome {
    gate.remove_app(&Admin::operator(), None, name).await?;
    let outcome = if gate.config.declares_app(name) {
        format!("Removed the stored copy of {name}. The declared app stays.")
    } else {
        format!("Removed {name}, and ended its sessions, keys and guest links.")
    };
    say(outcome);
    Ok(())
}
