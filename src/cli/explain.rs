//! `doorward explain`: shows how the gate would decide a request.

use std::net::IpAddr;
use std::sync::Arc;

use clap::Args;

use super::console::{Outcome, say};
use crate::config::Config;
use crate::gate::Gate;
use crate::identity::{Admin, Identity};
use crate::model::SystemClock;
use crate::server::Server;
use crate::store::Store;

#[derive(Args)]
pub(super) struct Options {
    url: String,
    /// Whose request it is; without one, a visitor's who is not signed in
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    #[arg(long, default_value = "GET")]
    method: String,
    /// The client's address; without one, none that a rule names
    #[arg(
        long,
        value_name = "ADDRESS",
        default_value = "0.0.0.0",
        hide_default_value = true
    )]
    from: IpAddr,
}

pub(super) async fn run(options: Options, mut config: Config) -> Outcome {
    config.in_memory = !Store::may_exist(&config);
    let apps = Server::check(&config)?;
    let identity = Identity::open(&config, Arc::new(SystemClock)).await?;
    let gate = Gate::new(identity, config, apps);
    let explained = gate
        .explain(
            &Admin::operator(),
            &options.url,
            &options.method,
            options.user.as_deref(),
            options.from,
        )
        .await;
    gate.identity.close().await;
    let explained = explained?;
    say(format!("App:     {}", explained.app));
    for rule in &explained.rules {
        say(format!("Matches: {rule}"));
    }
    let decision = if explained.allowed {
        "Allowed"
    } else {
        "Refused"
    };
    say(format!("{decision}: {}", explained.verdict));
    Ok(())
}
