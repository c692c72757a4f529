//! `doorward client`: manages the apps that sign people in through OpenID Connect. A running server
//! follows each change within a second.

use clap::{Args, Subcommand};

use super::console::{Format, Outcome, print_json, print_table, say};
use super::store::{open_existing, open_or_create};
use crate::api::ClientReply;
use crate::config::Config;
use crate::identity::{Admin, ClientChanges, Identity};
use crate::model::{Role, Secret, issuer_warning};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Create a client, and print its secret
    Add(Box<NewClient>),
    /// List the clients
    List(Format),
    /// Remove a client, which ends its grants
    Remove { id: String },
}

#[derive(Args)]
pub(super) struct NewClient {
    id: String,
    /// Where the app takes people back after they sign in; may be repeated
    #[arg(long, value_name = "URI")]
    redirect_uri: Vec<String>,
    /// What people see it called [default: the id]
    #[arg(long)]
    name: Option<String>,
    /// Make no secret, for an app that cannot keep one; it must use PKCE
    #[arg(long)]
    public: bool,
    /// Where the app may send people after they sign out; may be repeated
    #[arg(long, value_name = "URI")]
    post_logout_redirect_uri: Vec<String>,
    /// Where Doorward tells the app that someone has signed out
    #[arg(long, value_name = "URI")]
    backchannel_logout_uri: Option<String>,
    /// Admit only this account, and those of --group; may be repeated
    #[arg(long, value_name = "NAME")]
    user: Vec<String>,
    /// Admit only this group, and those of --user; may be repeated
    #[arg(long, value_name = "NAME")]
    group: Vec<String>,
    /// Admit no role below this one
    #[arg(long, value_name = "ROLE")]
    min_role: Option<Role>,
    /// Admit only sign-ins with a second factor
    #[arg(long)]
    two_factor: bool,
    /// The organization whose accounts it admits [default: the first]
    #[arg(long, value_name = "SLUG")]
    organization: Option<String>,
}

pub(super) async fn run(command: Command, config: &Config) -> Outcome {
    let identity = match command {
        Command::Add(_) if config.public_url.is_some() => open_or_create(config).await?,
        _ => open_existing(config).await?,
    };
    let outcome = match command {
        Command::Add(new) => add(&identity, *new).await,
        Command::List(format) => list(&identity, format).await,
        Command::Remove { id } => remove(&identity, &id).await,
    };
    identity.close().await;
    outcome
}

async fn add(identity: &Identity, new: NewClient) -> Outcome {
    let clients = &identity.client_administration;
    let issuer = clients.issuer().await?;
    let secret = (!new.public).then(Secret::generate);
    let fields = ClientChanges {
        name: new.name,
        secret: Some(secret.clone()),
        redirect_uris: Some(new.redirect_uri),
        post_logout_redirect_uris: Some(new.post_logout_redirect_uri),
        backchannel_logout_uri: new.backchannel_logout_uri,
        users: Some(new.user),
        groups: Some(new.group),
        min_role: Some(new.min_role),
        two_factor: Some(new.two_factor),
        organization: new.organization,
    };
    let client = clients.add(&Admin::operator(), &new.id, fields).await?;

    say(format!("Issuer: {issuer}"));
    say(format!("Client ID: {}", client.id));
    if let Some(secret) = secret {
        say(format!("Client secret: {}", secret.expose()));
        eprintln!("Copy the secret now. It is shown only this once.");
    }
    if client.redirect_uris.is_empty() {
        eprintln!("warning: without --redirect-uri, it can sign people in only by a device code");
    }
    for warning in issuer_warning(&issuer).into_iter().chain(client.warnings()) {
        eprintln!("warning: {warning}");
    }
    Ok(())
}

async fn list(identity: &Identity, format: Format) -> Outcome {
    let administration = &identity.client_administration;
    let clients = administration.list(&Admin::operator()).await?;
    if format.json {
        let listed = clients.iter().map(|client| ClientReply::from(&**client));
        return print_json(&listed.collect::<Vec<_>>());
    }
    let heading = ["ID", "NAME", "KIND", "SECRET", "REDIRECT URIS"].map(String::from);
    let mut rows = vec![heading];
    for client in clients {
        let secret = if client.has_secret { "yes" } else { "no" };
        rows.push([
            client.id.clone(),
            client.name.clone(),
            client.kind.to_string(),
            secret.into(),
            client.redirect_uris.join(" "),
        ]);
    }
    print_table(&rows);
    Ok(())
}

async fn remove(identity: &Identity, id: &str) -> Outcome {
    let clients = &identity.client_administration;
    clients.remove(&Admin::operator(), id).await?;
    say(format!("Removed {id}, and ended its grants."));
    Ok(())
}
