//! Finds MeshDash's database and config file, from the one path that `import` and `backend` take.

use std::path::{Path, PathBuf};

use super::settings_file::SettingsFile;
use crate::identity::backends::StoreName;

const CONFIG: &str = ".mesh-dash_config";
pub(super) const DB_PATH: &str = "DB_PATH";
pub(super) const DATABASE: &str = "meshtastic_data.db";

/// The path names the folder, or the database itself. Each call looks anew, since MeshDash may
/// start later.
pub(super) struct DataFolder {
    path: PathBuf,
}

impl DataFolder {
    pub fn new(source: impl Into<PathBuf>) -> Self {
        Self {
            path: source.into(),
        }
    }

    pub fn store_name(&self) -> StoreName {
        StoreName::of_file("meshdash", &self.database())
    }

    pub fn config(&self) -> Result<SettingsFile, String> {
        SettingsFile::read(&self.config_path())
    }

    pub fn config_path(&self) -> PathBuf {
        if !self.names_database() {
            return self.path.join(CONFIG);
        }
        let beside = self.path.with_file_name(CONFIG);
        let below = self.path.with_file_name("data").join(CONFIG);
        if !beside.exists() && below.exists() {
            below
        } else {
            beside
        }
    }

    /// `DB_PATH` starts at the folder above. In a container it may start elsewhere, so its file
    /// name is tried first.
    pub fn database(&self) -> PathBuf {
        if self.names_database() {
            return self.path.clone();
        }
        let config = self.config().ok();
        let configured = config.as_ref().and_then(|config| config.get(DB_PATH));
        let configured = Path::new(configured.unwrap_or(DATABASE));
        let file_name = configured.file_name().unwrap_or(DATABASE.as_ref());
        let inside = self.path.join(file_name);
        let from_above = self.path.join("..").join(configured);
        if !inside.exists() && from_above.exists() {
            from_above
        } else {
            inside
        }
    }

    fn names_database(&self) -> bool {
        let looks_like_one = self.path.extension().is_some_and(|end| end == "db");
        self.path.is_file() || (!self.path.is_dir() && looks_like_one)
    }
}
