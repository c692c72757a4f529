//! What the listings of keys and sessions share: whose they show, and how they print a time.

use clap::Args;

use crate::cli::console::{Format, Outcome};
use crate::identity::Identity;
use crate::model::{Account, Timestamp};

#[derive(Args)]
pub(in crate::cli) struct Selection {
    /// Only this account's [default: everyone's]
    user: Option<String>,
    #[command(flatten)]
    pub format: Format,
}

impl Selection {
    pub(super) async fn accounts(&self, identity: &Identity) -> Outcome<Vec<Account>> {
        let Some(name) = &self.user else {
            return Ok(identity.accounts.all().await?);
        };
        let account = identity.accounts.named(name).await?;
        Ok(vec![account])
    }
}

pub(super) fn time_or(time: Option<Timestamp>, absent: &str) -> String {
    time.map_or_else(|| absent.to_owned(), |time| time.to_string())
}
