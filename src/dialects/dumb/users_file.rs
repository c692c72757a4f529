//! DUMB's `users.json`, read whole and replaced whole. What Doorward does not know of in it is
//! kept.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::dialects::import::file_in;
use crate::identity::backends::{BackendError, BackendResult, StoreName};
use crate::model::{Secret, parse_json_file};

/// Well-formed for bcrypt, so that DUMB refuses a password in its usual way. Its digest is all
/// zeros.
pub(super) const NO_PASSWORD: &str = "$2b$12$.....................................................";

/// `source` is the file, or a folder that holds it.
pub(super) fn locate(source: &Path) -> Result<PathBuf, String> {
    file_in(source, &["users.json", "config/users.json"])
}

pub(super) fn store_name(path: &Path) -> StoreName {
    StoreName::of_file("dumb", path)
}

pub(super) struct UsersFile {
    path: PathBuf,
    whole: Value,
    known: Known,
}

/// The fields that Doorward reads.
#[derive(Deserialize)]
struct Known {
    #[serde(default)]
    enabled: bool,
    users: Vec<User>,
    jwt_secret: String,
    mode: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct User {
    pub username: String,
    #[serde(default)]
    pub disabled: bool,
}

impl UsersFile {
    pub async fn read(path: &Path) -> BackendResult<Self> {
        let path = path.to_owned();
        run_blocking(move || Self::read_blocking(&path)).await
    }

    /// Reads, changes and replaces the file, while no other Doorward does.
    pub async fn change<T: Send + 'static>(
        path: &Path,
        change: impl FnOnce(&mut Self) -> BackendResult<T> + Send + 'static,
    ) -> BackendResult<T> {
        let path = path.to_owned();
        run_blocking(move || {
            let path = path.canonicalize().map_err(|error| down(&path, &error))?;
            let folder = path.parent().unwrap_or(&path);
            // The lock is on the folder, since each change replaces the file.
            let lock = File::open(folder).map_err(|error| down(folder, &error))?;
            lock.lock().map_err(|error| down(folder, &error))?;

            let mut file = Self::read_blocking(&path)?;
            let before = file.whole.clone();
            let outcome = change(&mut file)?;
            if file.whole != before {
                file.replace(folder).map_err(|error| down(&path, &error))?;
            }
            Ok(outcome)
        })
        .await
    }

    /// Whether DUMB itself asks for a token.
    pub fn is_auth_enabled(&self) -> bool {
        self.known.enabled
    }

    /// In this mode DUMB takes no token for a user of the file.
    pub fn is_oidc_only(&self) -> bool {
        self.known
            .mode
            .as_ref()
            .is_some_and(|mode| mode.trim().eq_ignore_ascii_case("oidc"))
    }

    pub fn jwt_secret(&self) -> Secret {
        self.known.jwt_secret.as_str().into()
    }

    /// The users as they were read, without the changes made since.
    pub fn users(&self) -> &[User] {
        &self.known.users
    }

    pub fn add(&mut self, username: &str, disabled: bool) {
        if let Some(users) = self.whole["users"].as_array_mut() {
            users.push(json!({
                "username": username,
                "password": NO_PASSWORD,
                "disabled": disabled,
            }));
        }
    }

    /// `index` is an index into [`Self::users`].
    pub fn entry(&mut self, index: usize) -> &mut Value {
        &mut self.whole["users"][index]
    }

    fn read_blocking(path: &Path) -> BackendResult<Self> {
        let unknown = |why: &str| BackendError::UnknownShape(format!("{}: {why}", path.display()));
        let bytes = fs::read(path).map_err(|error| down(path, &error))?;
        // The parser's own message could quote the secret.
        let whole: Map<String, Value> =
            parse_json_file(&bytes).map_err(|_| unknown("it is no JSON object"))?;
        let whole = Value::Object(whole);
        let has_objects = whole["users"]
            .as_array()
            .is_some_and(|users| users.iter().all(Value::is_object));
        let known = match Known::deserialize(&whole) {
            Ok(known) if has_objects && !known.jwt_secret.is_empty() => known,
            _ => {
                let why = "expected a jwt_secret, and a list of users with a username each";
                return Err(unknown(why));
            }
        };
        Ok(Self {
            path: path.to_owned(),
            whole,
            known,
        })
    }

    /// DUMB reads the file for each request, and takes one that is half written to mean that its
    /// check is off.
    fn replace(&self, folder: &Path) -> io::Result<()> {
        let old = fs::metadata(&self.path)?;
        let mut new = tempfile::NamedTempFile::new_in(folder)?;
        new.write_all(&serde_json::to_vec_pretty(&self.whole)?)?;
        #[cfg(unix)]
        {
            use std::os::unix::fs::{MetadataExt, fchown};
            fchown(new.as_file(), Some(old.uid()), Some(old.gid()))?;
        }
        new.as_file().set_permissions(old.permissions())?;
        new.as_file().sync_all()?;
        new.persist(&self.path)?;
        File::open(folder)?.sync_all()
    }
}

fn down(path: &Path, error: &io::Error) -> BackendError {
    BackendError::Down(format!("{}: {error}", path.display()))
}

async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> BackendResult<T> + Send + 'static,
) -> BackendResult<T> {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.map_err(|_| BackendError::Down("the work on its file broke off".into()))?
}
