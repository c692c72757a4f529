//! `doorward token`: mints a one-off token and prints it.

use clap::Subcommand;

use super::console::{Outcome, say};
use super::store::open_existing;
use crate::config::Config;
use crate::dialects;
use crate::identity::{Error, Identity};
use crate::model::Secret;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Print a setup token, which also sets Codex-LB's password from another machine
    Setup,
    /// Print a MeshDash bridge token, good for 30 seconds from this machine
    Bridge {
        #[arg(long, value_name = "NAME", default_value = "default")]
        app: String,
    },
}

pub(super) async fn run(command: Command, config: &Config) -> Outcome {
    let identity = open_existing(config).await?;
    let token = match command {
        Command::Setup => identity.setup.mint_token().await,
        Command::Bridge { app } => mint_bridge_token(&identity, config, &app).await,
    };
    identity.close().await;
    say(token?.expose());
    Ok(())
}

async fn mint_bridge_token(
    identity: &Identity,
    config: &Config,
    app: &str,
) -> Result<Secret, Error> {
    let configured = config.apps.iter().find(|known| known.name == app);
    let Some(bridge) = dialects::bridge(configured) else {
        return Err(Error::NotFound("dialect with a bridge"));
    };
    identity.app_keys.mint_bridge_token(app, bridge).await
}
