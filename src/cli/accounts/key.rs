//! `doorward key`: manages accounts' API keys.

use clap::{ArgGroup, Args, Subcommand};
use futures_util::TryStreamExt;
use serde::Serialize;
use uuid::Uuid;

use super::listing::{Item, Listing};
use super::selection::{Selection, time_or};
use crate::cli::console::{Failure, Format, Outcome, print_json, say};
use crate::cli::store::open_existing;
use crate::config::Config;
use crate::identity::{Admin, Error, Identity, NewKey};
use crate::model::{Access, ApiKey, Timestamp, app_scope};

#[derive(Subcommand)]
pub(in crate::cli) enum Command {
    /// Create a key for an account, and print it
    Add(Addition),
    /// List the keys, without their secrets
    List(Selection),
    /// Delete a key, which also ends its open connections
    Remove {
        user: String,
        /// Its id or its prefix, as the list shows them
        key: String,
    },
}

#[derive(Args)]
#[command(group(ArgGroup::new("reach").required(true).multiple(true)))]
pub(in crate::cli) struct Addition {
    user: String,
    /// What the key is for
    #[arg(long)]
    name: String,
    /// Let it read this app; may be repeated
    #[arg(long, value_name = "APP", group = "reach")]
    read: Vec<String>,
    /// Let it read and write this app; may be repeated
    #[arg(long, value_name = "APP", group = "reach")]
    write: Vec<String>,
    /// Give it a permission, such as metrics:read; may be repeated
    #[arg(long, value_name = "PERMISSION", group = "reach")]
    scope: Vec<String>,
    /// Let it do whatever the account may
    #[arg(long, group = "reach", conflicts_with_all = ["read", "write", "scope"])]
    everything: bool,
    /// How long it lasts, from 1 to 365 [default: until it is removed]
    #[arg(long)]
    days: Option<u32>,
    #[command(flatten)]
    format: Format,
}

impl Addition {
    fn scopes(&self) -> Vec<String> {
        let mut scopes = self.scope.clone();
        for app in self.read.iter().chain(&self.write) {
            scopes.push(app_scope(app, Access::Read));
        }
        for app in &self.write {
            scopes.push(app_scope(app, Access::Write));
        }
        scopes
    }
}

#[derive(Serialize)]
struct Listed {
    id: Uuid,
    user: String,
    name: String,
    prefix: String,
    scopes: Vec<String>,
    app: Option<String>,
    state: &'static str,
    created_at: Timestamp,
    last_used_at: Option<Timestamp>,
    expires_at: Option<Timestamp>,
}

#[derive(Serialize)]
struct Created<'a> {
    #[serde(flatten)]
    listed: Listed,
    key: &'a str,
}

impl Listed {
    fn new(key: ApiKey, user: &str, now: Timestamp) -> Self {
        let state = if key.revoked {
            "revoked"
        } else if key.is_live(now) {
            "active"
        } else {
            "expired"
        };
        Self {
            id: key.id,
            user: user.to_owned(),
            name: key.name,
            prefix: key.prefix,
            scopes: key.scopes,
            app: key.app,
            state,
            created_at: key.created_at,
            last_used_at: key.last_used_at,
            expires_at: key.expires_at,
        }
    }
}

impl Item<8> for Listed {
    const HEADING: [&'static str; 8] = [
        "ID",
        "USER",
        "NAME",
        "PREFIX",
        "STATE",
        "LAST USED",
        "EXPIRES",
        "SCOPES",
    ];

    fn into_row(self) -> [String; 8] {
        let scopes = if self.scopes.is_empty() {
            "everything".into()
        } else {
            self.scopes.join(" ")
        };
        [
            self.id.to_string(),
            self.user,
            self.name,
            self.prefix,
            self.state.into(),
            time_or(self.last_used_at, "never"),
            time_or(self.expires_at, "never"),
            scopes,
        ]
    }
}

pub(in crate::cli) async fn run(command: Command, config: &Config) -> Outcome {
    let identity = open_existing(config).await?;
    let outcome = match command {
        Command::Add(addition) => add(&identity, config, addition).await,
        Command::List(selection) => list(&identity, &selection).await,
        Command::Remove { user, key } => remove(&identity, &user, &key).await,
    };
    identity.close().await;
    outcome
}

async fn add(identity: &Identity, config: &Config, addition: Addition) -> Outcome {
    // Only a warning, since the app may be in a file that this command was not given.
    for name in addition.read.iter().chain(&addition.write) {
        if !config.apps.iter().any(|app| &app.name == name) {
            eprintln!("warning: these settings have no app {name:?}");
        }
    }
    let account = identity.accounts.named(&addition.user).await?;
    let new = NewKey {
        scopes: addition.scopes(),
        name: addition.name,
        description: None,
        days: addition.days,
        app: None,
    };
    let operator = Admin::operator();
    let keys = &identity.api_keys;
    let (key, secret) = keys.add_for(&operator, account.id, new).await?;
    if addition.format.json {
        return print_json(&Created {
            listed: Listed::new(key, &account.username, identity.now()),
            key: secret.expose(),
        });
    }
    say(secret.expose());
    eprintln!("Copy the key now. It is shown only this once.");
    Ok(())
}

async fn list(identity: &Identity, selection: &Selection) -> Outcome {
    let operator = Admin::operator();
    let mut listing = Listing::new(selection.format, Listed::HEADING);
    let mut accounts = selection.accounts(identity);
    while let Some(account) = accounts.try_next().await? {
        for key in identity.api_keys.list_for(&operator, &account).await? {
            listing.push(Listed::new(key, &account.username, identity.now()))?;
        }
    }
    listing.finish()
}

async fn remove(identity: &Identity, user: &str, wanted: &str) -> Outcome {
    let operator = Admin::operator();
    let account = identity.accounts.named(user).await?;
    let mut keys = identity.api_keys.list_for(&operator, &account).await?;
    keys.retain(|key| key.prefix == wanted || key.id.to_string() == wanted);
    let key = match &keys[..] {
        [only] => only,
        [] => return Err(Error::NotFound("key").into()),
        _ => return Err(Failure("several keys have that prefix; give the id".into())),
    };
    identity
        .api_keys
        .delete_for(&operator, account.id, key.id)
        .await?;
    say(format!("Removed the key {:?} of {user}.", key.name));
    Ok(())
}
