//! `doorward backup`, `restore`, `rotate-key` and `rotate-signing-key`, and how the other commands
//! open the store.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;

use super::console::{Failure, Outcome, say, with_progress};
use crate::config::Config;
use crate::identity::Identity;
use crate::identity::backup::{self, Credentials};
use crate::model::SystemClock;
use crate::store::Store;

#[derive(Args)]
pub(super) struct RestoreOptions {
    file: PathBuf,
    /// End all sessions, grants, API keys and links, since those that were revoked after the
    /// backup would work again
    #[arg(long)]
    revoke_all: bool,
}

pub(super) async fn back_up(config: &Config, file: &Path) -> Outcome {
    require_store(config)?;
    let rows = with_progress(|| "Backing up".into(), backup::back_up(config, file))
        .await
        .map_err(|why| Failure(format!("cannot back up to {}: {why}", file.display())))?;
    say(format!("Wrote {rows} rows to {}.", file.display()));
    let key = match config.secret_key {
        Some(_) => "the secret_key setting".into(),
        None => config.key_path().display().to_string(),
    };
    say(format!(
        "Restoring it needs the secret key, which it does not hold. Keep a copy of {key} in \
         another place."
    ));
    Ok(())
}

pub(super) async fn restore(config: &Config, options: RestoreOptions) -> Outcome {
    let credentials = if options.revoke_all {
        Credentials::RevokeAll
    } else {
        Credentials::Keep
    };
    let restoring = backup::restore(config, &options.file, credentials);
    let restored = with_progress(|| "Restoring".into(), restoring).await;
    let rows = restored.map_err(|why| {
        Failure(format!(
            "cannot restore {}: {why}. Nothing was restored",
            options.file.display()
        ))
    })?;
    say(format!("Restored {rows} rows."));
    say(match credentials {
        Credentials::Keep => {
            "Sessions, grants, API keys and links that were revoked since the backup work again. \
             To end them all, restore into an empty store with --revoke-all."
        }
        Credentials::RevokeAll => {
            "All sessions, grants, API keys and links are revoked. Everyone must sign in again."
        }
    });
    say(
        "Passwords, second factors, roles and clients' secrets are as they were in the backup, \
         and accounts that were disabled or deleted since are back. Repeat those changes.",
    );
    say(
        "Signing keys are those of the backup too. If you have withdrawn one since, run \
         `doorward rotate-signing-key --now` again.",
    );
    Ok(())
}

pub(super) async fn rotate_key(config: &Config, new_key_file: Option<&Path>) -> Outcome {
    let identity = open_existing(config).await?;
    let rotation = identity.key_rotation.rotate(config, new_key_file);
    let rotated = with_progress(|| "Rotating the key".into(), rotation)
        .await
        .map_err(|why| Failure(format!("cannot rotate the key: {why}")));
    identity.close().await;
    rotated?;
    say(if new_key_file.is_some() {
        "The store is under the new key. Set secret_key to it."
    } else {
        "The store is under the new key in secret.key."
    });
    say("Restart every node, then make a new backup. Older backups still need the old key.");
    Ok(())
}

pub(super) async fn rotate_signing_key(config: &Config) -> Outcome {
    let identity = open_existing(config).await?;
    let rotated = identity.signing_keys.rotate().await;
    identity.close().await;
    let signs_from = rotated?;
    say(format!(
        "The next key is published, and signs from {signs_from}."
    ));
    Ok(())
}

pub(super) async fn replace_signing_keys(config: &Config) -> Outcome {
    let identity = open_existing(config).await?;
    let replaced = identity.signing_keys.replace_all().await;
    identity.close().await;
    replaced?;
    say("A new key signs from now on, and all earlier keys are withdrawn.");
    say("Restart the apps that cache the keys: until they look again, they trust the old ones.");
    Ok(())
}

pub(super) async fn open_existing(config: &Config) -> Outcome<Identity> {
    require_store(config)?;
    let identity = Identity::open_for_command(config, Arc::new(SystemClock)).await?;
    Ok(identity)
}

/// For a command that is of use before the first start.
pub(super) async fn open_or_create(config: &Config) -> Outcome<Identity> {
    if Store::may_exist(config) {
        return open_existing(config).await;
    }
    eprintln!("Creating {}.", Store::place(config));
    let identity = Identity::open(config, Arc::new(SystemClock)).await?;
    Ok(identity)
}

/// For a command that makes no sense on a new store, where a mistyped folder is the likely cause.
fn require_store(config: &Config) -> Outcome {
    if !Store::may_exist(config) {
        return Err(Failure(format!(
            "{} does not exist; name the server's with --data-dir or --config",
            Store::place(config)
        )));
    }
    Ok(())
}
