//! Where the secret key comes from: the settings, or a file in the data folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::keyring::fingerprint;
use crate::config::{Config, long_enough_key, read_text};
use crate::identity::OpenError;
use crate::model::{Secret, without_blank_lines, without_line_ending};
use crate::store::{Store, private_file};

/// The key from the settings, else from the data folder. A key is generated only for a database
/// that has never had one. `known` is the fingerprint that the database holds.
pub(in crate::identity) fn secret_key(
    config: &Config,
    known: Option<&str>,
) -> Result<Secret, OpenError> {
    let path = config.key_path();
    let key = match &config.secret_key {
        Some(key) => key.clone(),
        None if config.in_memory => Secret::generate(),
        None if known.is_none() => {
            generate(&path)?;
            read(&path)?
        }
        None if matches!(path.try_exists(), Ok(false)) => {
            return Err(OpenError::KeyMissing {
                place: Store::place(config),
                path,
            });
        }
        None => {
            finish_rotation(&path, known)?;
            read(&path)?
        }
    };
    // An older release made the blank lines of a key's file a part of the key.
    if known == Some(&fingerprint(&key)) {
        return Ok(key);
    }
    let key = trimmed(&key);
    check(config, &key, known)?;
    Ok(key)
}

/// The key without blank lines around it, unless it is too short without them.
pub(in crate::identity) fn trimmed(key: &Secret) -> Secret {
    let text = without_blank_lines(key.expose());
    match long_enough_key(text) {
        Ok(()) => text.into(),
        Err(_) => key.clone(),
    }
}

/// Where a new key waits while the store is changed over to it.
pub(in crate::identity) fn next_key_path(path: &Path) -> PathBuf {
    path.with_extension("key.new")
}

/// Puts the new key in place if the store is already under it. A crash can come between the two.
pub(in crate::identity) fn finish_rotation(
    path: &Path,
    known: Option<&str>,
) -> Result<(), OpenError> {
    let next = next_key_path(path);
    let is_in_use = read(&next).is_ok_and(|key| known == Some(&fingerprint(&key)));
    if !is_in_use {
        return Ok(());
    }
    fs::rename(&next, path).map_err(|error| key_file_error(&next, error))
}

/// Refuses a key whose fingerprint is not the one that the database holds.
pub(in crate::identity) fn check(
    config: &Config,
    key: &Secret,
    known: Option<&str>,
) -> Result<(), OpenError> {
    if known.is_none_or(|known| known == fingerprint(key)) {
        return Ok(());
    }
    let origin = if config.secret_key.is_some() {
        "secret_key".into()
    } else {
        config.key_path().display().to_string()
    };
    Err(OpenError::KeyWrong {
        place: Store::place(config),
        origin,
    })
}

pub(in crate::identity) fn read(path: &Path) -> Result<Secret, OpenError> {
    let text = read_text(path).map_err(|why| key_file_error(path, why))?;
    let key = Secret::from(without_line_ending(&text));
    long_enough_key(key.expose()).map_err(|why| key_file_error(path, why))?;
    Ok(key)
}

/// Leaves an existing key alone. The lock gives processes that start together the same one.
pub(in crate::identity) fn generate(path: &Path) -> Result<(), OpenError> {
    if path.metadata().is_ok_and(|file| file.len() > 0) {
        return Ok(());
    }
    let mut file = private_file(path)?;
    write_key_if_empty(&mut file, path).map_err(|error| key_file_error(path, error))
}

fn write_key_if_empty(file: &mut File, path: &Path) -> io::Result<()> {
    file.lock()?;
    if file.metadata()?.len() > 0 {
        return Ok(());
    }
    let line = format!("{}\n", Secret::generate().expose());
    file.write_all(line.as_bytes())?;
    file.sync_all()?;
    // The database is useless without the key, so its directory entry must be durable first.
    if cfg!(unix)
        && let Some(folder) = path.parent()
    {
        File::open(folder)?.sync_all()?;
    }
    Ok(())
}

fn key_file_error(path: &Path, why: impl ToString) -> OpenError {
    OpenError::KeyFile {
        path: path.to_owned(),
        why: why.to_string(),
    }
}
