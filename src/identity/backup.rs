//! Making and restoring backups. A backup holds no secret key, and can be restored only under the
//! key that it was made with.

use std::fs::File;
use std::io::{self, BufReader, BufWriter};
use std::path::Path;

use super::secrets::key_file;
use crate::config::Config;
use crate::model::{AuditEntry, Clock, Source, SystemClock};
use crate::store::{FORMAT, Store, archive};

/// What a restore does with the backup's sessions, grants, keys and links. Some may have been
/// revoked since the backup was made.
#[derive(Clone, Copy)]
pub(crate) enum Credentials {
    Keep,
    RevokeAll,
}

/// Returns the number of rows. The file appears whole or not at all, and replaces nothing but an
/// older backup.
pub(crate) async fn back_up(config: &Config, path: &Path) -> io::Result<u64> {
    let path = &path.canonicalize().unwrap_or_else(|_| path.to_owned());
    if !is_replaceable(path)? {
        return Err(io::Error::other(
            "that exists and is no backup file, so it is left alone",
        ));
    }
    let connected = Store::connect_for_backup(config).await;
    let (store, fingerprint) = connected.map_err(io::Error::other)?;
    if fingerprint.is_none() {
        let location = Store::place(config);
        return Err(io::Error::other(format!("{location} is empty")));
    }
    let folder = path
        .parent()
        .filter(|folder| *folder != "")
        .unwrap_or(Path::new("."));
    let file = tempfile::NamedTempFile::new_in(folder)?;
    let rows = store.back_up(BufWriter::new(file.as_file())).await?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    #[cfg(unix)]
    File::open(folder)?.sync_all()?;
    Ok(rows)
}

/// Restores into a store without accounts, in one transaction. Returns the number of rows.
pub(crate) async fn restore(
    config: &Config,
    path: &Path,
    credentials: Credentials,
) -> io::Result<u64> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other(
            "it is read twice, so it must be a file, not a pipe",
        ));
    }
    let heading = archive::verify(open_buffered(path)?)?;
    if key_file::secret_key(config, Some(&heading.key_fingerprint)).is_err() {
        return Err(io::Error::other(format!(
            "it needs the secret key that it was made with. \
             Set secret_key to that, or copy the old secret.key to {}",
            config.key_path().display()
        )));
    }
    let (store, _) = Store::connect(config).await.map_err(io::Error::other)?;
    store
        .migrate(config, heading.format)
        .await
        .map_err(io::Error::other)?;
    let mut tx = store.write().await?;
    if tx.has_accounts().await? {
        return Err(io::Error::other(format!(
            "{} has accounts; restore into an empty one",
            Store::place(config)
        )));
    }
    let (reader, _) = archive::Reader::new(open_buffered(path)?)?;
    let rows = tx.restore(reader).await?;
    if let Credentials::RevokeAll = credentials {
        tx.revoke_all_credentials().await?;
        let action = "all_credentials_revoked";
        let event = AuditEntry::new(SystemClock.now(), action, None, &Source::default());
        tx.audit(event.detail("restore")).await?;
    }
    tx.commit_without_waiting().await?;
    store
        .migrate(config, FORMAT)
        .await
        .map_err(io::Error::other)?;
    store.close().await;
    Ok(rows)
}

/// Whether `path` is free, an empty file or an older backup.
fn is_replaceable(path: &Path) -> io::Result<bool> {
    let existing = match path.symlink_metadata() {
        Ok(existing) => existing,
        Err(error) => return Ok(error.kind() == io::ErrorKind::NotFound),
    };
    if !existing.is_file() {
        return Ok(false);
    }
    Ok(existing.len() == 0 || archive::Reader::new(open_buffered(path)?).is_ok())
}

fn open_buffered(path: &Path) -> io::Result<BufReader<File>> {
    File::open(path).map(BufReader::new)
}
