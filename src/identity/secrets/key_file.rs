//! Where the secret key comes from: the settings, or a file in the data folder.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::keyring::fingerprint;
use crate::config::{Config, long_enough_key, read_text};
use crate::identity::OpenError;
use crate::model::{Secret, without_line_ending};
use crate::store::{Store, private_file};

/// The key from the settings, else from the data folder. One is generated only for a database that has never had one.
pub(in crate::identity) fn secret_key(
    config: &Config,
    known: Option<&str>,
) -> Result<Secret, OpenError> {
    let path = config.key_path();
    let key = match &config.secret_key {
        Some(key) => key.clone(),
        None if config.in_memory => Secret::generate(),
        None if known.is_none() => generate(&path).and_then(|()| read(&path))?,
        None if matches!(path.try_exists(), Ok(false)) => {
            return Err(OpenError::KeyMissing {
                place: Store::place(config),
                path,
            });
        }
        None => finish_rotation(&path, known).and_then(|()| read(&path))?,
    };
    check(config, &key, known).map(|()| key)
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
    match read(&next) {
        Ok(key) if known == Some(&fingerprint(&key)) => {
            std::fs::rename(&next, path).map_err(|error| OpenError::KeyFile {
                path: next,
                why: error.to_string(),
            })
        }
        _ => Ok(()),
    }
}

pub(in crate::identity) fn check(
    config: &Config,
    key: &Secret,
    known: Option<&str>,
) -> Result<(), OpenError> {
    if known.is_none_or(|known| known == fingerprint(key)) {
        return Ok(());
    }
    let origin = config.secret_key.as_ref().map_or_else(
        || config.key_path().display().to_string(),
        |_| "secret_key".into(),
    );
    Err(OpenError::KeyWrong {
        place: Store::place(config),
        origin,
    })
}

pub(in crate::identity) fn read(path: &Path) -> Result<Secret, OpenError> {
    let key = read_text(path).map(|text| Secret::from(without_line_ending(&text)));
    key.and_then(|key| long_enough_key(key.expose()).map(|()| key))
        .map_err(|why| OpenError::KeyFile {
            path: path.to_owned(),
            why,
        })
}

/// Leaves an existing key alone. The lock gives processes that start together the same one.
pub(in crate::identity) fn generate(path: &Path) -> Result<(), OpenError> {
    if path.metadata().is_ok_and(|file| file.len() > 0) {
        return Ok(());
    }
    let mut file = private_file(path)?;
    let mut fill = || {
        file.lock()?;
        if file.metadata()?.len() == 0 {
            file.write_all(format!("{}\n", Secret::generate().expose()).as_bytes())?;
            file.sync_all()?;
            // The database is useless without the key, so its directory entry must be durable first.
            #[cfg(unix)]
            path.parent()
                .map_or(Ok(()), |folder| std::fs::File::open(folder)?.sync_all())?;
        }
        Ok(())
    };
    fill().map_err(|error: std::io::Error| OpenError::KeyFile {
        path: path.to_owned(),
        why: error.to_string(),
    })
}
