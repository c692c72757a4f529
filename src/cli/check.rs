//! `doorward check`.

use super::{Outcome, say};
use crate::config::Config;
use crate::identity::Identity;
use crate::server::Server;
use crate::store::Store;

pub(super) async fn run(config: &Config) -> Outcome {
    let apps = Server::apps(config)?;
    let stored = Identity::inspect(config).await?;
    say("The settings are valid.");
    for app in apps {
        let host = app.config.host.as_ref().map_or("any host".into(), ToString::to_string);
        let upstream = app.config.upstream.as_ref().map_or("no upstream".into(), ToString::to_string);
        let listen = app.config.listen.or(config.listen).map(|address| address.to_string()).unwrap_or_default();
        say(format!("  {}: {host} on {listen}, {upstream}", app.name()));
    }
    match stored.is_some() {
        true => say(format!("Doorward can open {}, and the secret key fits it.", Store::place(config))),
        false => say(format!("The first start will set up {}.", Store::place(config))),
    }
    stored.into_iter().flatten().for_each(|warning| say(format!("warning: {warning}")));
    Ok(())
}
