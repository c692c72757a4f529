//! `doorward backup`, `restore` and `rotate-key`.

use std::path::Path;

use super::{Failure, Outcome, say};
use crate::config::Config;
use crate::identity::backup;

pub(super) async fn back_up(config: &Config, file: &Path) -> Outcome {
    super::require_store(config)?;
    let rows = backup::back_up(config, file)
        .await
        .map_err(|why| Failure(format!("cannot back up to {}: {why}", file.display())))?;
    say(format!("Wrote {rows} rows to {}.", file.display()));
    let key = config.secret_key.as_ref().map_or_else(
        || config.key_path().display().to_string(),
        |_| "the secret_key setting".into(),
    );
    say(format!(
        "Restoring it needs the secret key, which it does not hold. Keep a copy of {key} in another place."
    ));
    Ok(())
}

pub(super) async fn restore(config: &Config, file: &Path) -> Outcome {
    let rows = backup::restore(config, file).await.map_err(|why| {
        Failure(format!(
            "cannot restore {}: {why}. Nothing was restored",
            file.display()
        ))
    })?;
    say(format!(
        "Restored {rows} rows. Sessions, keys and passwords are as they were when the backup was made."
    ));
    Ok(())
}

pub(super) async fn rotate_key(config: &Config, new_key_file: Option<&Path>) -> Outcome {
    let identity = super::open_existing(config).await?;
    let rotated = identity
        .key_rotation
        .rotate(config, new_key_file)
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
