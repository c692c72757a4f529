//! `doorward access`: shows and sets who may open an app, as the ticks on its page do.

use clap::{ArgGroup, Args, Subcommand};
use serde::Serialize;

use crate::cli::console::{Failure, Format, Outcome, print_json, print_table, say};
use crate::cli::store::open_existing;
use crate::config::{AppConfig, Config};
use crate::identity::{Admin, Identity};
use crate::model::{TickLevel, TickSubject};

#[derive(Subcommand)]
pub(in crate::cli) enum Command {
    /// List the ticks
    List {
        /// Only this app's [default: every app's]
        app: Option<String>,
        /// Those whose app no longer exists, as after a renaming in the config file
        #[arg(long, conflicts_with = "app")]
        orphaned: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Set what people, groups or everyone else may do in an app
    Set {
        app: String,
        /// open, read or none
        level: TickLevel,
        #[command(flatten)]
        subjects: Subjects,
    },
    /// Remove all the ticks of an app that no longer exists
    Clear { app: String },
    /// Remove ticks, so that a person follows their groups, and a group follows everyone else
    Unset {
        app: String,
        #[command(flatten)]
        subjects: Subjects,
    },
}

#[derive(Args)]
#[command(group(ArgGroup::new("whom").required(true).multiple(true)))]
pub(in crate::cli) struct Subjects {
    /// For this account; may be repeated
    #[arg(long, value_name = "NAME", group = "whom")]
    user: Vec<String>,
    /// For this group; may be repeated
    #[arg(long, value_name = "NAME", group = "whom")]
    group: Vec<String>,
    /// For everyone who has no tick of their own or of a group
    #[arg(long, group = "whom")]
    everyone: bool,
}

impl Subjects {
    async fn resolve(self, identity: &Identity) -> Outcome<Vec<TickSubject>> {
        let mut subjects: Vec<_> = self.group.into_iter().map(TickSubject::Group).collect();
        for name in &self.user {
            let account = identity.accounts.named(name).await?;
            subjects.push(TickSubject::Account(account.id));
        }
        if self.everyone {
            subjects.push(TickSubject::Everyone);
        }
        Ok(subjects)
    }
}

#[derive(Serialize)]
struct Listed {
    app: String,
    /// `everyone`, `group` or `user`.
    kind: &'static str,
    name: Option<String>,
    level: TickLevel,
}

pub(in crate::cli) async fn run(command: Command, config: &Config) -> Outcome {
    let identity = open_existing(config).await?;
    let outcome = apply(command, &identity, config).await;
    identity.close().await;
    outcome
}

async fn apply(command: Command, identity: &Identity, config: &Config) -> Outcome {
    match command {
        Command::List {
            orphaned: true,
            format,
            ..
        } => list_orphaned(identity, config, format).await,
        Command::Clear { app } => clear(identity, config, &app).await,
        Command::List { app, format, .. } => {
            let apps = match app {
                Some(name) => vec![app_named(config, &name)?],
                None => config.apps.iter().collect(),
            };
            list(identity, &apps, format).await
        }
        Command::Set {
            app,
            level,
            subjects,
        } => set(identity, app_named(config, &app)?, subjects, Some(level)).await,
        Command::Unset { app, subjects } => {
            set(identity, app_named(config, &app)?, subjects, None).await
        }
    }
}

fn app_named<'a>(config: &'a Config, name: &str) -> Outcome<&'a AppConfig> {
    let app = config.apps.iter().find(|app| app.name == name);
    app.ok_or_else(|| {
        Failure(format!(
            "there is no app {name:?}; if a file declares it, name that file with --config"
        ))
    })
}

async fn set(
    identity: &Identity,
    app: &AppConfig,
    subjects: Subjects,
    level: Option<TickLevel>,
) -> Outcome {
    let subjects = subjects.resolve(identity).await?;
    let ticks = subjects.into_iter().map(|subject| (subject, level));
    identity
        .ticks
        .set(&Admin::operator(), app, ticks.collect())
        .await?;
    say(format!("Saved. The ticks of {} are now:", app.name));
    list(identity, &[app], Format { json: false }).await
}

async fn list(identity: &Identity, apps: &[&AppConfig], format: Format) -> Outcome {
    let mut listed = Vec::new();
    for app in apps {
        let ticks = ticks_at(identity, app).await?;
        listed.extend(ticks);
    }
    print(listed, format)
}

async fn list_orphaned(identity: &Identity, config: &Config, format: Format) -> Outcome {
    let config = with_servers_apps(identity, config).await?;
    let orphans = identity.ticks.orphaned(&Admin::operator(), &config).await?;
    let listed = orphans.into_iter().map(|orphan| Listed {
        app: orphan.tick.app,
        kind: match orphan.tick.subject {
            TickSubject::Everyone => "everyone",
            TickSubject::Group(_) => "group",
            TickSubject::Account(_) => "user",
        },
        name: orphan.name,
        level: orphan.tick.level,
    });
    print(listed.collect(), format)
}

async fn clear(identity: &Identity, config: &Config, app: &str) -> Outcome {
    let config = with_servers_apps(identity, config).await?;
    let admin = Admin::operator();
    identity.ticks.clear_orphaned(&admin, &config, app).await?;
    say(format!("Removed the ticks of {app}."));
    Ok(())
}

/// Without these, a command that lacks `--config` would take the file's apps for gone.
async fn with_servers_apps(identity: &Identity, config: &Config) -> Outcome<Config> {
    let mut complete = config.clone();
    if let Some(outline) = identity.stored_apps.outline().await? {
        complete.use_outline(&outline);
    }
    // The outline's apps may have replaced the stored ones.
    complete
        .apps
        .extend(config.apps.iter().filter(|app| app.is_stored).cloned());
    Ok(complete)
}

fn print(listed: Vec<Listed>, format: Format) -> Outcome {
    if format.json {
        return print_json(&listed);
    }
    let mut rows = vec![["APP", "FOR", "NAME", "LEVEL"].map(String::from)];
    for tick in listed {
        let name = tick.name.unwrap_or("-".into());
        rows.push([tick.app, tick.kind.into(), name, tick.level.to_string()]);
    }
    print_table(&rows);
    Ok(())
}

async fn ticks_at(identity: &Identity, app: &AppConfig) -> Outcome<Vec<Listed>> {
    let ticks = identity.ticks.at(&Admin::operator(), app).await?;
    let entry = |kind, name, level| Listed {
        app: app.name.clone(),
        kind,
        name,
        level,
    };
    let mut listed = vec![entry("everyone", None, ticks.everyone)];
    for (group, level) in ticks.groups {
        listed.push(entry("group", Some(group), level));
    }
    for (account, level) in ticks.people {
        listed.push(entry("user", Some(account.username), level));
    }
    Ok(listed)
}
