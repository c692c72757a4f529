//! `doorward import`: reads another product's accounts and stores them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use clap::Args;

use super::console::{Failure, Outcome, say, with_progress};
use crate::config::{AppConfig, Config, Sources};
use crate::dialects::sources::Format;
use crate::identity::{Identity, Import, ImportPlan};
use crate::model::SystemClock;
use crate::store::Store;

#[derive(Args)]
pub(super) struct Options {
    #[arg(help = format!("One of: {}", Format::names()))]
    product: Format,
    /// Its file or data folder; a redis:// URL for dotnify, a postgres:// URL for freesdn;
    /// for tinyauth also an env or Compose file, or the list of users itself
    source: String,
    /// Show what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// The account that becomes the super_admin, if there is none yet
    #[arg(long, value_name = "NAME")]
    admin: Option<String>,
    /// Confine the accounts, admins apart, to this app; for codex-lb, the app whose password it is
    /// [default: default]
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
    /// Import the rest even if some entries cannot be taken
    #[arg(long)]
    skip_bad: bool,
}

pub(super) async fn run(options: Options, mut config: Config, sources: &Sources) -> Outcome {
    let profile = options.product.profile();
    let with_shared_password = profile.filter(|profile| profile.shared_account.is_some());
    let confine = options.app.is_some() || with_shared_password.is_some();
    let name = options.app.as_deref().unwrap_or("default");
    let mut app = match config.apps.iter().find(|app| app.name == name) {
        Some(app) => app.clone(),
        None if confine => unconfigured_app(&config, name)?,
        None => AppConfig::named(name.into()),
    };
    app.dialect = with_shared_password.or(app.dialect);

    // A URL may hold a password, and a list of users their secrets.
    let source_label = if options.source.contains("://") || options.source.contains(":$") {
        "the source"
    } else {
        &options.source
    };
    let reading = options.product.read(&options.source, &sources.variables);
    let import = with_progress(|| "Reading".into(), reading).await;
    let mut import =
        import.map_err(|why| Failure(format!("cannot import {source_label}: {why}")))?;

    config.in_memory = options.dry_run && !Store::may_exist(&config);
    let identity = Identity::open_for_command(&config, Arc::new(SystemClock)).await?;
    let plan = ImportPlan {
        dry_run: options.dry_run,
        skip_bad: options.skip_bad,
        admin: options.admin.as_deref(),
        app: &app,
        confine,
    };
    let describe = describe_progress(&import);
    let stored = with_progress(describe, identity.importer.import(&mut import, &plan)).await;
    identity.close().await;
    let stored = stored?;

    if stored || options.dry_run {
        for line in import.lines.iter().chain(&import.notes) {
            say(line);
        }
    }
    for problem in &import.problems {
        eprintln!("cannot take {problem}");
    }
    if !import.problems.is_empty() && !options.skip_bad {
        return Err(Failure(
            "nothing was imported. Mend those entries, or leave them out with --skip-bad".into(),
        ));
    }
    let plural = if import.taken == 1 { "" } else { "s" };
    let count = format!("{} account{plural}", import.taken);
    if stored {
        say(format!("Imported {count}."));
    } else {
        say(format!("Would import {count}. Nothing was changed."));
    }
    Ok(())
}

fn describe_progress(import: &Import) -> impl Fn() -> String + use<> {
    let total = import.accounts.len();
    let progress = import.progress.clone();
    move || match progress.written.load(Relaxed) {
        0 => format!("Checking {} of {total}", progress.checked.load(Relaxed)),
        written => format!("Importing {written} of {total}"),
    }
}

/// Stands in for an app that accounts are to be confined to, if this command was not given the
/// server's settings.
fn unconfigured_app(config: &Config, name: &str) -> Outcome<AppConfig> {
    if config.describes_server {
        return Err(Failure(format!(
            "no app is called {name:?}; name one with --app"
        )));
    }
    eprintln!(
        "The server needs an [[app]] called {name:?}. Without a config file, its one app is \
         called \"default\"."
    );
    Ok(AppConfig::named(name.into()))
}
