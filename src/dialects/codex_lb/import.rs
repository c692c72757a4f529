//! Reads the dashboard's password and TOTP secret in Codex-LB's SQLite database.

use std::path::Path;

use serde_json::Value;

use crate::config::read_text;
use crate::dialects::import::{Result, add, fernet, sqlite_rows, text};
use crate::identity::{Import, ImportedAccount};

pub(in crate::dialects) async fn read(source: &Path) -> Result<Import> {
    let database = if source.is_dir() {
        source.join("store.db")
    } else {
        source.to_owned()
    };
    let rows = password_rows(&database).await?;
    let key_text = read_text(&database.with_file_name("encryption.key")).ok();
    let key = key_text.and_then(|text| fernet::key_from_text(&text));

    let mut import = Import::default();
    for (number, row) in (1..).zip(&rows) {
        if row["password_hash"].is_null() {
            if let Ok(name) = text(row, "username") {
                import
                    .notes
                    .push(format!("{name:?} has no password, and is not imported."));
            }
            continue;
        }
        let location = format!("row {number}");
        add(&mut import, location, |location| {
            read_account(location, row, key)
        });
        if !row["guest_password_hash"].is_null() {
            let note = "The guest password is not imported: Doorward has no guests.";
            import.notes.push(note.into());
        }
        if !row["totp_secret_encrypted"].is_null() && row["totp_required_on_login"] == 0 {
            let note = "TOTP was set up but not required. Here it is required.";
            import.notes.push(note.into());
        }
    }
    Ok(import)
}

/// The dashboard's users or, in a database without any, its settings.
async fn password_rows(database: &Path) -> Result<Vec<Value>> {
    if let Some(users) = sqlite_rows(database, "dashboard_users").await?
        && !users.is_empty()
    {
        return Ok(users);
    }
    let settings = sqlite_rows(database, "dashboard_settings").await?;
    settings.ok_or_else(|| "it has no table dashboard_settings".into())
}

fn read_account(location: String, row: &Value, key: Option<[u8; 32]>) -> Result<ImportedAccount> {
    let own_name = text(row, "username").ok().filter(|name| *name != "admin");
    let name = own_name.unwrap_or("the shared password");
    let hash = text(row, "password_hash")?;

    let mut new = ImportedAccount::new(location, name, Some(hash));
    new.shared = own_name.is_none();
    new.disabled = text(row, "status").is_ok_and(|status| status != "active");
    new.id = if new.shared {
        None
    } else {
        text(row, "id").ok().and_then(|id| id.parse().ok())
    };
    new.totp_step = row["totp_last_verified_step"].as_i64().unwrap_or(0);
    if let Ok(token) = text(row, "totp_secret_encrypted") {
        let secret = key
            .and_then(|key| fernet::open(&key, token))
            .ok_or("its TOTP secret needs the right encryption.key beside the database")?;
        new.totp_secret = Some(secret);
    }
    Ok(new)
}
