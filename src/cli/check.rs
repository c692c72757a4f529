//! `doorward check`: tests the settings, the store and the backends, and changes nothing.

use super::console::{Failure, Outcome, say};
use super::open_paths;
use crate::certificates::warnings_of;
use crate::config::Config;
use crate::gate::{App, Apps};
use crate::identity::backends::BackendError;
use crate::identity::{Identity, inspect_certificates};
use crate::model::{Clock, SystemClock};
use crate::server::Server;
use crate::store::Store;

pub(super) async fn run(config: &Config) -> Outcome {
    let apps = Server::check(config)?;
    let store_warnings = Identity::inspect(config).await?;
    say("The settings are valid.");
    for app in apps.protected() {
        say(describe(app));
    }
    let open_paths = open_paths::report(config, apps.with_portal()).await;
    say(open_paths);

    let database = Store::place(config);
    match store_warnings {
        Some(_) => say(format!(
            "Doorward can open {database}, and the secret key fits it."
        )),
        None => say(format!("The first start will set up {database}.")),
    }
    let app_warnings = apps.protected().flat_map(|app| app.warnings());
    for warning in store_warnings.into_iter().flatten().chain(app_warnings) {
        say(format!("warning: {warning}"));
    }
    let left_out = config.left_out_warnings();
    for warning in config.client_warnings().into_iter().chain(left_out) {
        say(format!("warning: {warning}"));
    }
    report_certificates(config).await?;
    check_backends(&apps).await
}

/// As the store has them. No authority is asked.
async fn report_certificates(config: &Config) -> Outcome {
    for warning in warnings_of(config) {
        say(format!("warning: {warning}"));
    }
    let now = SystemClock.now();
    let names = inspect_certificates(config, now).await?;
    if !names.is_empty() {
        say("Certificates:");
    }
    for status in &names {
        let is_trouble = status.needs_attention(now) || status.last_error.is_some();
        let mark = if is_trouble { "warning: " } else { "  " };
        say(format!("{mark}{}: {}", status.name, status.summary(now)));
        if let Some(error) = &status.last_error {
            say(format!("    {error}"));
        }
    }
    Ok(())
}

fn describe(app: &App) -> String {
    let host = match &app.config.host {
        Some(host) => host.to_string(),
        None => "any host".into(),
    };
    let upstream = match &app.config.upstream {
        Some(upstream) => upstream.to_string(),
        None => "no upstream".into(),
    };
    format!("  {}: {host} on {}, {upstream}", app.name(), app.listener)
}

async fn check_backends(apps: &Apps) -> Outcome {
    let mut problems = Vec::new();
    for app in apps.protected() {
        let Some(backend) = &app.backend else {
            continue;
        };
        match backend.check().await {
            Ok(()) => say(format!(
                "The backend of the app {:?} can be used.",
                app.name()
            )),
            Err(fresh @ BackendError::AwaitsSetup) => {
                say(format!("The app {:?} is new: {fresh}.", app.name()))
            }
            Err(why) => problems.push(format!("app {:?}: {why}", app.name())),
        }
    }
    if problems.is_empty() {
        Ok(())
    } else {
        Err(Failure(problems.join("\n")))
    }
}
