//! `doorward certificate`: ends the wait after a failed order.

use clap::Subcommand;

use super::console::{Failure, Outcome, say};
use super::store::open_existing;
use crate::certificates::Retry;
use crate::config::Config;
use crate::identity::Error;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Have the server try a failed order again now
    Retry {
        /// A host name [default: each whose last order failed]
        name: Option<String>,
    },
}

pub(super) async fn run(command: Command, config: &Config) -> Outcome {
    let Command::Retry { name } = command;
    let identity = open_existing(config).await?;
    let retries = identity.certificates.retry(name.as_deref()).await;
    identity.close().await;
    let retries = retries.map_err(Error::from)?;
    if retries.is_empty() {
        if let Some(name) = name {
            let why = format!("no order for {name} has failed; `doorward check` lists the names");
            return Err(Failure(why));
        }
        say("No order has failed.");
    }
    for (name, retry) in retries {
        say(match retry {
            Retry::Due => format!("{name}: a running server orders it now."),
            Retry::UnderWay => format!("{name}: an order is under way."),
            Retry::HeldUntil(time) => format!("{name}: the authority asked to wait until {time}."),
        });
    }
    Ok(())
}
