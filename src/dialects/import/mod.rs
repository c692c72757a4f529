//! What the importers share. They read other products' account stores, and never write to them.

pub(super) mod authelia;
mod entries;
pub(super) mod fernet;
pub(super) mod htpasswd;
mod sqlite;
pub(super) mod tinyauth;
mod yaml;

use std::time::Duration;

pub(super) use entries::*;
pub(super) use sqlite::sqlite_rows;

/// How long a source on the network may take to answer.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
