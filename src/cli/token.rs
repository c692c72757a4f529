//! `doorward token …`.

use clap::Subcommand;

use super::{Outcome, say};
use crate::config::Config;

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
    let identity = super::open_existing(config).await?;
    let token = match command {
        Command::Setup => identity.setup.mint_token().await,
        Command::Bridge { app } => {
            let configured = config.apps.iter().find(|known| known.name == app);
            match crate::dialects::bridge(configured) {
                Some(bridge) => identity.app_keys.mint_bridge_token(&app, bridge).await,
                None => Err(crate::identity::Error::NotFound("dialect with a bridge")),
            }
        }
    };
    identity.close().await;
    say(token?.expose());
    Ok(())
}
