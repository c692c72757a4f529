//! `doorward import`.

use std::sync::Arc;

use clap::Args;

use super::{Failure, Outcome, say};
use crate::config::{AppConfig, Config, Sources};
use crate::dialects::sources::Format;
use crate::identity::{Identity, ImportPlan};
use crate::model::SystemClock;
use crate::store::Store;

#[derive(Args)]
pub(super) struct Options {
    #[arg(help = format!("One of: {}", Format::names()))]
    product: Format,
    /// Its file or data folder; a redis:// URL for dotnify, a postgres:// URL for freesdn
    source: String,
    /// Show what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// The account that becomes the super_admin, if there is none yet
    #[arg(long, value_name = "NAME")]
    admin: Option<String>,
    /// Confine the accounts, admins apart, to this app; for codex-lb, the app whose password it is [default: default]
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
        None if confine && config.describes_server => {
            return Err(Failure(format!(
                "no app is called {name:?}; name one with --app"
            )));
        }
        None => {
            if confine {
                eprintln!(
                    "The server needs an [[app]] called {name:?}. Without a config file, its one app is called \"default\"."
                );
            }
            AppConfig::named(name.into())
        }
    };
    app.dialect = with_shared_password.or(app.dialect);
    // A URL may hold a password.
    let shown = if options.source.contains("://") {
        "the source"
    } else {
        &options.source
    };
    let import = options
        .product
        .read(&options.source, &sources.variables)
        .await;
    let mut import = import.map_err(|why| Failure(format!("cannot import {shown}: {why}")))?;

    config.in_memory = options.dry_run && !Store::may_exist(&config);
    let identity = Identity::open_for_command(&config, Arc::new(SystemClock)).await?;
    let plan = ImportPlan {
        dry_run: options.dry_run,
        skip_bad: options.skip_bad,
        admin: options.admin.as_deref(),
        app: &app,
        confine,
    };
    let stored = identity.importer.import(&mut import, &plan).await;
    identity.close().await;
    let stored = stored?;

    if stored || options.dry_run {
        import.lines.iter().chain(&import.notes).for_each(say);
    }
    import
        .problems
        .iter()
        .for_each(|problem| eprintln!("cannot take {problem}"));
    if !import.problems.is_empty() && !options.skip_bad {
        return Err(Failure(
            "nothing was imported. Mend those entries, or leave them out with --skip-bad".into(),
        ));
    }
    let count = format!(
        "{} account{}",
        import.taken,
        if import.taken == 1 { "" } else { "s" }
    );
    say(if stored {
        format!("Imported {count}.")
    } else {
        format!("Would import {count}. Nothing was changed.")
    });
    Ok(())
}
