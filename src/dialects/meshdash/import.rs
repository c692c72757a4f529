//! Reads the accounts in MeshDash's SQLite database.

use std::path::Path;

use crate::dialects::import::{Result, add, flag, hashes, sqlite_rows, text};
use crate::identity::{Import, Newcomer};
use crate::model::Role;

pub(in crate::dialects) async fn read(path: &Path) -> Result<Import> {
    let mut import = Import::default();
    let database = if path.is_dir() { path.join("meshtastic_data.db") } else { path.to_owned() };
    let users = sqlite_rows(&database, "users").await?.ok_or("it has no table of users")?;
    let first_admin = users.iter().position(|user| user["role"] == 0 && flag(user, "disabled") == Ok(false));
    for (index, user) in users.iter().enumerate() {
        add(&mut import, format!("row {}", user["id"]), |place| {
            let mut new = Newcomer::new(place, text(user, "username")?, Some(text(user, "hashed_password")?));
            new.disabled = flag(user, "disabled")?;
            new.account.role = match user["role"].as_i64().unwrap_or(1) {
                0 if first_admin == Some(index) => Role::SuperAdmin,
                0 => Role::OrgAdmin,
                1 => Role::Operator,
                _ => Role::Viewer,
            };
            if flag(user, "totp_enabled")? {
                (new.totp_secret, new.backup_hashes) =
                    (Some(text(user, "totp_secret")?.into()), hashes(&user["backup_codes"])?);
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
