//! `doorward check`.

use super::{Failure, Outcome, open_paths, say};
use crate::config::Config;
use crate::gate::Apps;
use crate::identity::Identity;
use crate::identity::backends::BackendError;
use crate::server::Server;
use crate::store::Store;

pub(super) async fn run(config: &Config) -> Outcome {
    let apps = Server::check(config)?;
    let stored = Identity::inspect(config).await?;
    say("The settings are valid.");
    for app in apps.protected() {
        let host = app
            .config
            .host
            .as_ref()
            .map_or("any host".into(), ToString::to_string);
        let upstream = app
            .config
            .upstream
            .as_ref()
            .map_or("no upstream".into(), ToString::to_string);
        say(format!(
            "  {}: {host} on {}, {upstream}",
            app.name(),
            app.listener
        ));
    }
    say(open_paths::report(config, apps.with_portal()).await);
    match stored.is_some() {
        true => say(format!(
            "Doorward can open {}, and the secret key fits it.",
            Store::place(config)
        )),
        false => say(format!(
            "The first start will set up {}.",
            Store::place(config)
        )),
    }
    stored
        .into_iter()
        .flatten()
        .chain(apps.protected().flat_map(|app| app.warnings()))
        .for_each(|warning| say(format!("warning: {warning}")));
    check_backends(&apps).await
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
