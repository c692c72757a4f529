//! `doorward link`: manages guest links. A running server follows each change within a second.

use clap::{Args, Subcommand};
use uuid::Uuid;

use super::app::{add_stored_apps, use_outline};
use super::console::{Format, Outcome, print_json, print_table, say};
use super::store::open_existing;
use crate::api::GuestLinkReply;
use crate::config::Config;
use crate::gate::Gate;
use crate::identity::{Admin, ListedGuestLink, NewGuestLink};
use crate::server::Server;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a link that opens an app without an account, and print it
    Add(NewLink),
    /// List the links that have not ended
    List {
        /// Only this app's
        app: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Revoke a link, which ends its open connections
    Revoke { app: String, id: Uuid },
}

#[derive(Args)]
pub(super) struct NewLink {
    app: String,
    /// Who it is for
    #[arg(long, default_value = "Guest")]
    label: String,
    /// How long it lasts
    #[arg(long, default_value = "24")]
    hours: f64,
    /// Open only this path and all below it
    #[arg(long)]
    path: Option<String>,
    /// Let the guest write and open sockets too
    #[arg(long)]
    write: bool,
    /// The host in the link's address; an app with a wildcard host needs one
    #[arg(long)]
    host: Option<String>,
    #[command(flatten)]
    format: Format,
}

pub(super) async fn run(command: Command, mut config: Config) -> Outcome {
    let identity = open_existing(&config).await?;
    use_outline(&mut config, &identity).await?;
    add_stored_apps(&mut config).await?;
    let apps = Server::check(&config)?;
    let gate = Gate::new(identity, config, apps);
    let outcome = match command {
        Command::Add(new) => add(&gate, new).await,
        Command::List { app, format } => list(&gate, app.as_deref(), format).await,
        Command::Revoke { app, id } => revoke(&gate, &app, id).await,
    };
    gate.identity.close().await;
    outcome
}

async fn add(gate: &Gate, asked: NewLink) -> Outcome {
    let admin = Admin::operator();
    let app = gate.app_to_share(&admin, &asked.app)?;
    let new = NewGuestLink {
        label: asked.label,
        hours: asked.hours,
        path: asked.path,
        write: asked.write,
        host: asked.host,
    };
    let made = gate.add_guest_link(&admin, &app, new, None).await?;
    if asked.format.json {
        return print_json(&GuestLinkReply::made(made, None));
    }
    say(made.url.expose());
    eprintln!(
        "Copy the link now. It is shown only this once, and ends at {}.",
        made.link.expires_at
    );
    if let Some(warning) = made.warning {
        eprintln!("warning: {warning}");
    }
    Ok(())
}

async fn list(gate: &Gate, app: Option<&str>, format: Format) -> Outcome {
    let admin = Admin::operator();
    let apps = match app {
        Some(name) => vec![gate.app_to_share(&admin, name)?],
        None => gate.apps.read().protected().cloned().collect(),
    };
    let mut links = Vec::new();
    for app in apps {
        let of_app = gate.identity.guest_links.list(&admin, app.name()).await?;
        links.extend(of_app);
    }
    if format.json {
        let replies: Vec<_> = links.into_iter().map(GuestLinkReply::from).collect();
        return print_json(&replies);
    }
    let heading = ["APP", "ID", "LABEL", "PATH", "MAY", "ENDS", "MADE BY"].map(String::from);
    let mut rows = vec![heading];
    rows.extend(links.into_iter().map(table_row));
    print_table(&rows);
    Ok(())
}

fn table_row(ListedGuestLink { link, made_by }: ListedGuestLink) -> [String; 7] {
    let access = if link.write { "write" } else { "read" };
    [
        link.app,
        link.id.to_string(),
        link.label,
        link.host.unwrap_or_default() + &link.path,
        access.into(),
        link.expires_at.to_string(),
        made_by.unwrap_or("-".into()),
    ]
}

async fn revoke(gate: &Gate, app: &str, id: Uuid) -> Outcome {
    let links = &gate.identity.guest_links;
    links.revoke(&Admin::operator(), app, id).await?;
    say("Revoked the link.");
    Ok(())
}
