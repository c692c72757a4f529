//! Reads the accounts in MeshDash's SQLite database.

use std::path::Path;

use serde_json::Value;

use super::data_folder::DataFolder;
use super::roles;
use crate::dialects::import::{
    Result, add, flag, hashes, refuse_unknown_factor, sqlite_rows, text,
};
use crate::identity::{Import, ImportedAccount};
use crate::model::Role;

pub(in crate::dialects) async fn read(path: &Path) -> Result<Import> {
    let folder = DataFolder::new(path);
    let mut import = Import {
        store: Some(folder.store_name()),
        ..Import::default()
    };
    let users = sqlite_rows(&folder.database(), "users").await?;
    let users = users.ok_or("it has no table of users")?;
    let first_admin = users
        .iter()
        .position(|user| user["role"] == 0 && flag(user, "disabled") == Ok(false));
    for (index, user) in users.iter().enumerate() {
        // Only the first admin who can sign in becomes a super_admin.
        let role = match roles::from_number(user["role"].as_i64()) {
            Role::SuperAdmin if first_admin != Some(index) => Role::OrgAdmin,
            role => role,
        };
        let location = format!("row {}", user["id"]);
        add(&mut import, location, |location| {
            read_account(location, user, role)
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

fn read_account(location: String, user: &Value, role: Role) -> Result<ImportedAccount> {
    refuse_unknown_factor(user, &["totp_enabled", "totp_secret", "force_mfa"])?;
    let username = text(user, "username")?;
    let hash = match user.get("hashed_password") {
        // The rows that Doorward made have no hash.
        Some(Value::Null) => None,
        _ => Some(text(user, "hashed_password")?),
    };
    let row_id = match user["id"].as_i64() {
        Some(id) => id.to_string(),
        None => username.to_owned(),
    };

    let mut new = ImportedAccount::new(location, username, hash);
    new.row_id = Some(row_id);
    new.disabled = flag(user, "disabled")?;
    new.account.role = role;
    if flag(user, "totp_enabled")? {
        new.totp_secret = Some(text(user, "totp_secret")?.into());
        new.backup_hashes = hashes(&user["backup_codes"])?;
    }
    Ok(new)
}
