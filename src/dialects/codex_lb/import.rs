//! Reads the dashboard's password and TOTP secret in Codex-LB's SQLite database.

use std::path::Path;

use crate::config::read_text;
use crate::dialects::import::{Result, add, fernet, sqlite_rows, text};
use crate::identity::{Import, ImportedAccount};

pub(in crate::dialects) async fn read(source: &Path) -> Result<Import> {
    let database = if source.is_dir() {
        source.join("store.db")
    } else {
        source.to_owned()
    };
    let rows = match sqlite_rows(&database, "dashboard_users")
        .await?
        .filter(|rows| !rows.is_empty())
    {
        Some(users) => users,
        None => sqlite_rows(&database, "dashboard_settings")
            .await?
            .ok_or("it has no table dashboard_settings")?,
    };
    let key = read_text(&database.with_file_name("encryption.key"))
        .ok()
        .and_then(|text| fernet::key_from_text(&text));
    let mut import = Import::default();
    for (number, row) in (1..)
        .zip(&rows)
        .filter(|(_, row)| !row["password_hash"].is_null())
    {
        add(&mut import, format!("row {number}"), |place| {
            let name = text(row, "username").ok().filter(|name| *name != "admin");
            let mut new = ImportedAccount::new(
                place,
                name.unwrap_or("the shared password"),
                Some(text(row, "password_hash")?),
            );
            (new.shared, new.disabled) = (
                name.is_none(),
                text(row, "status").is_ok_and(|status| status != "active"),
            );
            new.id = text(row, "id")
                .ok()
                .and_then(|id| id.parse().ok())
                .filter(|_| !new.shared);
            new.totp_step = row["totp_last_verified_step"].as_i64().unwrap_or(0);
            if let Ok(token) = text(row, "totp_secret_encrypted") {
                let secret = key.and_then(|key| fernet::open(&key, token));
                new.totp_secret =
                    Some(secret.ok_or(
                        "its TOTP secret needs the right encryption.key beside the database",
                    )?);
            }
            Ok(new)
        });
        if !row["guest_password_hash"].is_null() {
            import
                .notes
                .push("The guest password is not imported: Doorward has no guests.".into());
        }
        if !row["totp_secret_encrypted"].is_null() && row["totp_required_on_login"] == 0 {
            import
                .notes
                .push("TOTP was set up but not required. Here it is required.".into());
        }
    }
    Ok(import)
}
