//! `doorward user …`. A running server follows each change within a second.

use std::io::Read;

use clap::{Args, Subcommand};

use super::app_flags::AppFlags;
use super::{Failure, Outcome, is_interactive, say};
use crate::config::Config;
use crate::identity::{Admin, Changes, Identity, NewAccount};
use crate::model::{Account, Role, Secret, decode_text, without_line_ending};
use crate::server::Server;
use crate::store::Store;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Create an account
    Add {
        name: String,
        #[arg(long)]
        email: Option<String>,
        /// viewer, operator, site_admin, org_admin or super_admin
        #[arg(long, default_value = "viewer")]
        role: Role,
        #[command(flatten)]
        password: Password,
    },
    /// List the accounts
    List,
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
pub(super) struct Password {
    /// Read the password from standard input, less one line ending
    #[arg(long)]
    password_stdin: bool,
}

pub(super) async fn run(command: Command, config: &Config) -> Outcome {
    let identity = match command {
        Command::Add { .. } => super::open_or_create(config).await?,
        Command::List if !Store::may_exist(config) => {
            eprintln!("No accounts: {} does not exist.", Store::place(config));
            return Ok(());
        }
        _ => super::open_existing(config).await?,
    };
    let outcome = apply(command, &identity, config).await;
    identity.close().await;
    outcome
}

async fn apply(command: Command, identity: &Identity, config: &Config) -> Outcome {
    let had_admin = identity.accounts.has_active_super_admin().await?;
    let operator = Admin::operator();
    let id = async |name: &str| {
        identity
            .accounts
            .named(name)
            .await
            .map(|account| account.id)
    };
    let disabled = |disabled| Changes {
        disabled: Some(disabled),
        ..Changes::default()
    };
    match command {
        Command::Add {
            name,
            email,
            role,
            password,
        } => {
            let new = NewAccount {
                email,
                role,
                ..NewAccount::new(name, Some(password.read()?))
            };
            say(format!(
                "Created {} with the role {role}.",
                identity.accounts.add(&operator, new).await?.username
            ));
            if !identity.setup.is_done().await? {
                eprintln!(
                    "Setup stays open until there is a super_admin. Use the setup link, or --role super_admin."
                );
            }
        }
        Command::List => list(identity).await?,
        Command::Link { name, app, .. } => link(identity, config, &name, app.as_deref()).await?,
        Command::Passwd { name, password } => {
            identity
                .accounts
                .set_password(&operator, id(&name).await?, &password.read()?)
                .await?;
            say(format!(
                "Changed the password of {name}, and ended its sessions and keys."
            ));
        }
        Command::Disable { name } => {
            identity
                .accounts
                .change(&operator, id(&name).await?, disabled(true))
                .await?;
            say(format!("Disabled {name}."));
        }
        Command::Enable { name } => {
            identity
                .accounts
                .change(&operator, id(&name).await?, disabled(false))
                .await?;
            say(format!("Enabled {name}."));
        }
        Command::Unlock { name } => {
            identity
                .accounts
                .unlock(&operator, id(&name).await?)
                .await?;
            say(format!("Unlocked {name}."));
        }
        Command::ResetMfa { name } => {
            identity
                .accounts
                .reset_second_factor(&operator, id(&name).await?)
                .await?;
            say(format!(
                "Removed the second factors of {name}, and ended its sessions."
            ));
        }
        Command::Delete { name } => {
            identity
                .accounts
                .delete(&operator, id(&name).await?)
                .await?;
            say(format!("Deleted {name}."));
        }
    }
    if had_admin && !identity.accounts.has_active_super_admin().await? {
        eprintln!(
            "No active super_admin is left. Make one with: doorward user add NAME --role super_admin"
        );
    }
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
                "no such app has a backend; give the server's --config, or its --dialect and --backend".into(),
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
        "Linked {name} to the app's user {linked:?}, which follows the account's role and state from now on."
    ));
    Ok(())
}

async fn list(identity: &Identity) -> Outcome {
    let (accounts, locked) = (
        identity.accounts.all().await?,
        identity.lockout.locked_accounts().await?,
    );
    let heading = ["USERNAME", "EMAIL", "ROLE", "STATE", "LAST SIGN-IN"].map(String::from);
    let row = |account: &Account| {
        [
            account.username.clone(),
            account.email.clone().unwrap_or("-".into()),
            account.role.to_string(),
            if account.disabled {
                "disabled"
            } else if locked.contains(&account.id) {
                "locked"
            } else {
                "active"
            }
            .into(),
            account
                .last_sign_in
                .map_or("never".into(), |time| time.to_string()),
        ]
    };
    let rows: Vec<_> = std::iter::once(heading)
        .chain(accounts.iter().map(row))
        .collect();
    let widths: [usize; 5] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    for row in &rows {
        let cells: Vec<_> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        say(cells.join("  ").trim_end());
    }
    Ok(())
}

impl Password {
    fn read(&self) -> Outcome<Secret> {
        if self.password_stdin {
            let mut bytes = zeroize::Zeroizing::new(Vec::new());
            std::io::stdin().take(1 << 16).read_to_end(&mut bytes)?;
            let text = Secret::from(
                decode_text(&bytes).map_err(|_| Failure("the password is not UTF-8".into()))?,
            );
            let password = without_line_ending(text.expose());
            if password.contains('\n') {
                return Err(Failure(
                    "the password holds a line break, which no sign-in form can send".into(),
                ));
            }
            return Ok(password.into());
        }
        if !is_interactive() {
            return Err(Failure(
                "there is no terminal to ask for the password; pipe it in with --password-stdin"
                    .into(),
            ));
        }
        let password = Secret::from(rpassword::prompt_password("Password: ")?);
        if password != rpassword::prompt_password("Repeat it: ")?.into() {
            return Err(Failure("the two passwords differ".into()));
        }
        Ok(password)
    }
}
