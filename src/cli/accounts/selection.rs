//! What the listings of keys and sessions share: whose they show, and how they print a time.

use clap::Args;
use futures_util::stream::{self, LocalBoxStream, StreamExt};

use crate::cli::console::Format;
use crate::identity::{Error, Identity};
use crate::model::{Account, Timestamp};

#[derive(Args)]
pub(in crate::cli) struct Selection {
    /// Only this account's [default: everyone's]
    user: Option<String>,
    #[command(flatten)]
    pub format: Format,
}

impl Selection {
    pub(super) fn accounts<'a>(
        &'a self,
        identity: &'a Identity,
    ) -> LocalBoxStream<'a, Result<Account, Error>> {
        match &self.user {
            Some(name) => stream::once(identity.accounts.named(name)).boxed_local(),
            None => identity.accounts.all(),
        }
    }
}

pub(super) fn time_or(time: Option<Timestamp>, absent: &str) -> String {
    time.map_or_else(|| absent.to_owned(), |time| time.to_string())
}
