//! `doorward public-url`: shows the sign-in address, and undoes a choice made on the pages.

use clap::Subcommand;
use serde_json::json;

use super::console::{Format, Outcome, print_json, say};
use super::store::open_existing;
use crate::config::Config;
use crate::identity::{Admin, Identity};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Print the address at which people sign in, and where it comes from
    Show(Format),
    /// Forget the address that was chosen on the pages
    Reset,
}

pub(super) async fn run(command: Command, config: &Config) -> Outcome {
    let identity = open_existing(config).await?;
    let outcome = match command {
        Command::Show(format) => show(&identity, config, format).await,
        Command::Reset => reset(&identity, config).await,
    };
    identity.close().await;
    outcome
}

async fn show(identity: &Identity, config: &Config, format: Format) -> Outcome {
    let named = named(identity, config).await?;
    let chosen = identity.public_url.stored().await?.chosen;
    let found = match named {
        Some(url) => Some((url, "settings")),
        None => chosen.map(|url| (url, "pages")),
    };
    if format.json {
        let (url, source) = found.unzip();
        return print_json(&json!({ "public_url": url, "source": source }));
    }
    match found {
        Some((url, source)) => say(format!("{url} (from the {source})")),
        None => say("There is no public_url, so people sign in at each app."),
    }
    Ok(())
}

async fn reset(identity: &Identity, config: &Config) -> Outcome {
    match identity.public_url.reset(&Admin::operator()).await? {
        Some(url) => say(format!("Forgot {url}, which was chosen on the pages.")),
        None => say("No address was chosen on the pages."),
    }
    match named(identity, config).await? {
        Some(url) => say(format!("The setting public_url still names {url}.")),
        None => say("People sign in at each app."),
    }
    Ok(())
}

/// What the settings name: this command's, or else those of the server that ran last.
async fn named(identity: &Identity, config: &Config) -> Outcome<Option<String>> {
    if let Some(url) = config.named_public_url() {
        return Ok(Some(url.to_string()));
    }
    Ok(identity.public_url.stored().await?.named)
}
