//! `doorward user`: manages accounts. A running server follows each change within a second.

use std::io::{self, IsTerminal, Read};

use clap::{Args, Subcommand};
use zeroize::Zeroizing;

use super::group::Organization;
use super::user_list::list;
use crate::cli::app_flags::AppFlags;
use crate::cli::console::{Failure, Format, Outcome, say};
use crate::cli::store::{open_existing, open_or_create};
use crate::config::Config;
use crate::identity::{Admin, Changes, Identity, NewAccount};
use crate::model::{
    Account, Role, Secret, Timestamp, decode_text, is_same_password, without_blank_lines,
};
use crate::server::Server;
use crate::store::Store;

#[derive(Subcommand)]
pub(in crate::cli) enum Command {
    /// Create an account
    Add {
        #[command(flatten)]
        details: Details,
        #[command(flatten)]
        password: Password,
    },
    /// Create an account without a password, and print the link that sets one
    Invite(Details),
    /// List the accounts
    List(Format),
    /// Give an account another role, which ends its sessions
    Role {
        name: String,
        /// viewer, operator, site_admin, org_admin or super_admin
        role: Role,
    },
    /// Set or remove the time at which an account stops working
    Expire {
        name: String,
        /// Like 2027-01-31T12:00:00Z; a bare date means its start in UTC
        #[arg(required_unless_present = "never")]
        time: Option<Timestamp>,
        /// Remove the end date
        #[arg(long, conflicts_with = "time")]
        never: bool,
    },
    /// Set a new password, which ends the account's sessions
    Passwd {
        name: String,
        #[command(flatten)]
        password: Password,
    },
    /// Shut an account out, ending its sessions and open connections
    Disable { name: String },
    /// Let a disabled account sign in again
    Enable { name: String },
    /// Forget an account's failed sign-ins
    Unlock { name: String },
    /// Remove an account's authenticator, passkeys and backup codes
    ResetMfa { name: String },
    /// Give an account the user of its name that an app's backend has already
    Link {
        name: String,
        /// The app, if several have a backend
        #[arg(long, value_name = "NAME")]
        app: Option<String>,
        #[command(flatten)]
        flags: AppFlags,
    },
    /// Remove an account for good
    Delete { name: String },
}

#[derive(Args)]
pub(in crate::cli) struct Details {
    name: String,
    #[arg(long)]
    email: Option<String>,
    /// viewer, operator, site_admin, org_admin or super_admin
    #[arg(long, default_value = "viewer")]
    role: Role,
    /// Put it into this group; may be repeated
    #[arg(long, value_name = "NAME")]
    group: Vec<String>,
    /// When it stops working, like 2027-01-31T12:00:00Z; a bare date means its start in UTC
    #[arg(long, value_name = "TIME")]
    expires: Option<Timestamp>,
    #[command(flatten)]
    organization: Organization,
}

#[derive(Args)]
pub(in crate::cli) struct Password {
    /// Read the password from standard input, less one line ending
    #[arg(long)]
    password_stdin: bool,
}

pub(in crate::cli) async fn run(command: Command, config: &Config) -> Outcome {
    let identity = match command {
        Command::Add { .. } => open_or_create(config).await?,
        Command::List(format) if !Store::may_exist(config) => {
            eprintln!("No accounts: {} does not exist.", Store::place(config));
            if format.json {
                say("[]");
            }
            return Ok(());
        }
        _ => open_existing(config).await?,
    };
    let outcome = apply(command, &identity, config).await;
    identity.close().await;
    outcome
}

async fn apply(command: Command, identity: &Identity, config: &Config) -> Outcome {
    let had_admin = identity.accounts.has_active_super_admin().await?;
    match command {
        Command::Add { details, password } => add(identity, details, &password).await?,
        Command::Invite(details) => invite(identity, details).await?,
        Command::List(format) => list(identity, format).await?,
        Command::Role { name, role } => set_role(identity, &name, role).await?,
        Command::Expire { name, time, .. } => set_end(identity, &name, time).await?,
        Command::Passwd { name, password } => set_password(identity, &name, &password).await?,
        Command::Disable { name } => disable(identity, &name).await?,
        Command::Enable { name } => enable(identity, &name).await?,
        Command::Unlock { name } => unlock(identity, &name).await?,
        Command::ResetMfa { name } => reset_second_factor(identity, &name).await?,
        Command::Link { name, app, .. } => link(identity, config, &name, app.as_deref()).await?,
        Command::Delete { name } => delete(identity, &name).await?,
    }
    if had_admin && !identity.accounts.has_active_super_admin().await? {
        eprintln!(
            "No active super_admin is left. Make one with: doorward user add NAME --role \
             super_admin"
        );
    }
    Ok(())
}

async fn add(identity: &Identity, details: Details, password: &Password) -> Outcome {
    let password = password.read()?;
    let account = create(identity, details, Some(password)).await?;
    say(format!(
        "Created {} with the role {}.",
        account.username, account.role
    ));
    if !identity.setup.is_done().await? {
        eprintln!(
            "Setup stays open until there is a super_admin. Use the setup link, or --role \
             super_admin."
        );
    }
    Ok(())
}

async fn invite(identity: &Identity, details: Details) -> Outcome {
    let operator = Admin::operator();
    let account = create(identity, details, None).await?;
    let link = identity.reset_links.make(&operator, account.id).await?;
    say(link.expose());
    if link.expose().starts_with('/') {
        eprintln!("Put Doorward's address before that path.");
    }
    eprintln!(
        "Send the link to {}. It works once, within a week.",
        account.username
    );
    Ok(())
}

async fn create(
    identity: &Identity,
    details: Details,
    password: Option<Secret>,
) -> Outcome<Account> {
    let organization = details.organization.id(identity).await?;
    let new = NewAccount {
        email: details.email,
        role: details.role,
        groups: details.group,
        organization: Some(organization),
        expires_at: details.expires,
        ..NewAccount::new(details.name, password)
    };
    Ok(identity.accounts.add(&Admin::operator(), new).await?)
}

async fn change(identity: &Identity, name: &str, changes: Changes) -> Outcome {
    let account = identity.accounts.named(name).await?;
    identity
        .accounts
        .change(&Admin::operator(), account.id, changes)
        .await?;
    Ok(())
}

async fn set_role(identity: &Identity, name: &str, role: Role) -> Outcome {
    let changes = Changes {
        role: Some(role),
        ..Changes::default()
    };
    change(identity, name, changes).await?;
    say(format!("{name} has the role {role}."));
    Ok(())
}

async fn set_end(identity: &Identity, name: &str, end: Option<Timestamp>) -> Outcome {
    let changes = Changes {
        expires_at: Some(end),
        ..Changes::default()
    };
    change(identity, name, changes).await?;
    match end {
        Some(end) => say(format!("The account of {name} ends at {end}.")),
        None => say(format!("The account of {name} has no end date.")),
    }
    Ok(())
}

async fn set_password(identity: &Identity, name: &str, password: &Password) -> Outcome {
    let account = identity.accounts.named(name).await?;
    let password = password.read()?;
    identity
        .accounts
        .set_password(&Admin::operator(), account.id, &password)
        .await?;
    say(format!(
        "Changed the password of {name}, and ended its sessions and keys."
    ));
    Ok(())
}

async fn disable(identity: &Identity, name: &str) -> Outcome {
    let changes = Changes {
        disabled: Some(true),
        ..Changes::default()
    };
    change(identity, name, changes).await?;
    say(format!("Disabled {name}."));
    Ok(())
}

async fn enable(identity: &Identity, name: &str) -> Outcome {
    let changes = Changes {
        disabled: Some(false),
        ..Changes::default()
    };
    change(identity, name, changes).await?;
    say(format!("Enabled {name}."));
    Ok(())
}

async fn unlock(identity: &Identity, name: &str) -> Outcome {
    let account = identity.accounts.named(name).await?;
    identity
        .accounts
        .unlock(&Admin::operator(), account.id)
        .await?;
    say(format!("Unlocked {name}."));
    Ok(())
}

async fn reset_second_factor(identity: &Identity, name: &str) -> Outcome {
    let account = identity.accounts.named(name).await?;
    identity
        .accounts
        .reset_second_factor(&Admin::operator(), account.id)
        .await?;
    say(format!(
        "Removed the second factors of {name}, and ended its sessions."
    ));
    Ok(())
}

async fn delete(identity: &Identity, name: &str) -> Outcome {
    let account = identity.accounts.named(name).await?;
    identity
        .accounts
        .delete(&Admin::operator(), account.id)
        .await?;
    say(format!("Deleted {name}."));
    Ok(())
}

async fn link(identity: &Identity, config: &Config, name: &str, app: Option<&str>) -> Outcome {
    let apps = Server::check(config)?;
    let chosen = apps
        .protected()
        .filter(|candidate| app.is_none_or(|name| name == candidate.name()));
    let backends: Vec<_> = chosen.filter_map(|app| app.backend.as_ref()).collect();
    let backend = match backends[..] {
        [only] => only,
        [] => {
            return Err(Failure(
                "no such app has a backend; give the server's --config, or its --dialect and \
                 --backend"
                    .into(),
            ));
        }
        _ => {
            return Err(Failure(
                "several apps have a backend; name one with --app".into(),
            ));
        }
    };
    let account = identity.accounts.named(name).await?;
    let linked = identity
        .backends
        .link(&Admin::operator(), backend, account.id)
        .await?;
    say(format!(
        "Linked {name} to the app's user {linked:?}, which follows the account's role and state \
         from now on."
    ));
    Ok(())
}

impl Password {
    fn read(&self) -> Outcome<Secret> {
        if self.password_stdin {
            read_piped_password()
        } else {
            prompt_for_password()
        }
    }
}

fn read_piped_password() -> Outcome<Secret> {
    let mut bytes = Zeroizing::new(Vec::new());
    io::stdin().take(1 << 16).read_to_end(&mut bytes)?;
    let text = decode_text(&bytes).map_err(|_| Failure("the password is not UTF-8".into()))?;
    let text = Secret::from(text);
    let password = without_blank_lines(text.expose());
    if password.contains('\n') {
        return Err(Failure(
            "the password holds a line break, which no sign-in form can send".into(),
        ));
    }
    Ok(password.into())
}

fn prompt_for_password() -> Outcome<Secret> {
    if !io::stdin().is_terminal() {
        return Err(Failure(
            "there is no terminal to ask for the password; pipe it in with --password-stdin".into(),
        ));
    }
    let password = Secret::from(rpassword::prompt_password("Password: ")?);
    let repeated = Secret::from(rpassword::prompt_password("Repeat it: ")?);
    if !is_same_password(password.expose(), repeated.expose()) {
        return Err(Failure("the two passwords differ".into()));
    }
    Ok(password)
}
