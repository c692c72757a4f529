//! `doorward session`: lists and ends sessions, clients' grants among them.

use clap::Subcommand;
use futures_util::TryStreamExt;
use serde::Serialize;
use uuid::Uuid;

use super::listing::{Item, Listing};
use super::selection::Selection;
use crate::cli::console::{Outcome, say};
use crate::cli::store::open_existing;
use crate::config::Config;
use crate::identity::{Admin, Identity};
use crate::model::{Session, SessionKind, Timestamp};

#[derive(Subcommand)]
pub(in crate::cli) enum Command {
    /// List the sessions that have not ended
    List(Selection),
    /// End a session, with the others of the same sign-in and their open connections
    End {
        user: String,
        #[arg(required_unless_present = "all")]
        id: Option<Uuid>,
        /// End all of the account's sessions, and revoke its keys
        #[arg(long, conflicts_with = "id")]
        all: bool,
    },
}

#[derive(Serialize)]
struct Listed {
    id: Uuid,
    user: String,
    app: String,
    host: Option<String>,
    kind: SessionKind,
    client: Option<String>,
    parent: Option<Uuid>,
    two_factor: bool,
    address: Option<String>,
    user_agent: Option<String>,
    created_at: Timestamp,
    last_seen_at: Timestamp,
    expires_at: Timestamp,
}

impl Listed {
    fn new(session: Session, user: &str) -> Self {
        Self {
            id: session.id,
            user: user.to_owned(),
            app: session.app,
            host: session.host,
            kind: session.kind,
            client: session.delegation.map(|terms| terms.client),
            parent: session.parent,
            two_factor: session.two_factor,
            address: session.address,
            user_agent: session.user_agent,
            created_at: session.created_at,
            last_seen_at: session.last_seen_at,
            expires_at: session.expires_at,
        }
    }
}

impl Item<6> for Listed {
    const HEADING: [&'static str; 6] = [
        "ID",
        "USER",
        "KIND",
        "APP OR CLIENT",
        "ADDRESS",
        "LAST SEEN",
    ];

    fn into_row(self) -> [String; 6] {
        [
            self.id.to_string(),
            self.user,
            self.kind.to_string(),
            self.client.unwrap_or(self.app),
            self.address.unwrap_or("-".into()),
            self.last_seen_at.to_string(),
        ]
    }
}

pub(in crate::cli) async fn run(command: Command, config: &Config) -> Outcome {
    let identity = open_existing(config).await?;
    let outcome = match command {
        Command::List(selection) => list(&identity, &selection).await,
        Command::End { user, id, .. } => match id {
            Some(id) => end(&identity, &user, id).await,
            None => end_all(&identity, &user).await,
        },
    };
    identity.close().await;
    outcome
}

async fn list(identity: &Identity, selection: &Selection) -> Outcome {
    let operator = Admin::operator();
    let mut listing = Listing::new(selection.format, Listed::HEADING);
    let mut accounts = selection.accounts(identity);
    while let Some(account) = accounts.try_next().await? {
        for session in identity.sessions.list_for(&operator, &account).await? {
            listing.push(Listed::new(session, &account.username))?;
        }
    }
    listing.finish()
}

async fn end(identity: &Identity, user: &str, id: Uuid) -> Outcome {
    let account = identity.accounts.named(user).await?;
    identity
        .sessions
        .end_for(&Admin::operator(), account.id, id)
        .await?;
    say(format!("Ended that session of {user}."));
    Ok(())
}

async fn end_all(identity: &Identity, user: &str) -> Outcome {
    let account = identity.accounts.named(user).await?;
    identity
        .accounts
        .end_sessions_of(&Admin::operator(), account.id)
        .await?;
    say(format!("Ended all sessions and keys of {user}."));
    Ok(())
}
