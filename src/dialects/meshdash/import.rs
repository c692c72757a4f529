//! Reads the accounts in MeshDash's SQLite database.

use std::path::Path;

use serde_json::Value;

use super::data_folder::DataFolder;
use super::roles;
use crate::dialects::import::{Result, add, flag, hashes, sqlite_rows, text};
use crate::identity::{Import, ImportedAccount};
use crate::model::Role;

pub(in crate::dialects) async fn read(path: &Path) -> Result<Import> {
    let folder = DataFolder::new(path);
    let mut import = Import {
        store: Some(folder.store_name()),
        ..Import::default()
    };
    let users = sqlite_rows(&folder.database(), "users")
        .await?
        .ok_or("it has no table of users")?;
    let first_admin = users
        .iter()
        .position(|user| user["role"] == 0 && flag(user, "disabled") == Ok(false));
    for (index, user) in users.iter().enumerate() {
        add(&mut import, format!("row {}", user["id"]), |place| {
            let username = text(user, "username")?;
            // The rows that Doorward made have no hash.
            let has_no_hash = user.get("hashed_password").is_some_and(Value::is_null);
            let hash = if has_no_hash {
                None
            } else {
                Some(text(user, "hashed_password")?)
            };
            let mut new = ImportedAccount::new(place, username, hash);
            new.row_id = Some(
                user["id"]
                    .as_i64()
                    .map_or_else(|| username.to_owned(), |id| id.to_string()),
            );
            new.disabled = flag(user, "disabled")?;
            new.account.role = match roles::from_number(user["role"].as_i64()) {
                Role::SuperAdmin if first_admin != Some(index) => Role::OrgAdmin,
                role => role,
            };
            if flag(user, "totp_enabled")? {
                (new.totp_secret, new.backup_hashes) = (
                    Some(text(user, "totp_secret")?.into()),
                    hashes(&user["backup_codes"])?,
                );
            }
            Ok(new)
        });
        if flag(user, "force_mfa") == Ok(true) && flag(user, "totp_enabled") == Ok(false) {
            import.notes.push(format!(
                "{} had to enrol a second factor. A rule with two_factor = true demands that here.",
                user["username"]
            ));
        }
    }
    Ok(import)
}
