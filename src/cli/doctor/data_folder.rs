//! Whether the data folder can be written, and keeps its secrets from other users.

use std::path::Path;

use super::finding::{Finding, Subject};
use crate::config::Config;

pub(super) fn check(config: &Config) -> Vec<Finding> {
    let mut files = Vec::new();
    if config.secret_key.is_none() {
        files.push(config.key_path());
    }
    if config.database_url.is_none() {
        files.push(config.data_dir.join("doorward.db"));
    }
    if config.in_memory || files.is_empty() {
        return Vec::new();
    }
    let folder = &config.data_dir;
    let mut findings: Vec<_> = files.iter().filter_map(|it| exposure(folder, it)).collect();

    // Beside PostgreSQL, a key that exists is only read.
    let is_only_read = config.database_url.is_some() && config.key_path().exists();
    let written = files.iter().filter(|file| file.exists());
    let mut written = written.map(AsRef::as_ref).chain([nearest_existing(folder)]);
    if !is_only_read && let Some(path) = written.find(|path| !may_write(path)) {
        findings.push(Subject::Files.problem(
            format!("This user may not write to {}.", path.display()),
            format!(
                "Run this command as the server's user. If you did, give that user the folder {}, \
                 with `chown -R`.",
                folder.display()
            ),
        ));
    }
    if findings.is_empty() {
        let found = format!("The data folder {} can be used.", folder.display());
        findings.push(Subject::Files.ok(found));
    }
    findings
}

/// The folder itself, or the one in which it would be made.
fn nearest_existing(folder: &Path) -> &Path {
    let existing = folder.ancestors().find(|path| path.exists());
    existing.unwrap_or(Path::new("."))
}

#[cfg(unix)]
fn exposure(folder: &Path, file: &Path) -> Option<Finding> {
    use std::os::unix::fs::MetadataExt;

    let may_enter = folder.metadata().ok()?.mode() & 0o011;
    // Each bit for reading, moved to where the same users' bit for entering is.
    let may_read = (file.metadata().ok()?.mode() & 0o044) >> 2;
    let file = file.display();
    (may_enter & may_read != 0).then(|| {
        Subject::Files.warning(
            format!("Other users of this machine can read {file}."),
            format!("Run `chmod 600 {file}`."),
        )
    })
}

#[cfg(unix)]
fn may_write(path: &Path) -> bool {
    rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_ok()
}

#[cfg(not(unix))]
fn exposure(_: &Path, _: &Path) -> Option<Finding> {
    None
}

#[cfg(not(unix))]
fn may_write(_: &Path) -> bool {
    true
}
