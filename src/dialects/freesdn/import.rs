//! Reads the accounts and organizations in FreeSDN's PostgreSQL database.

use aws_lc_rs::pbkdf2;
use serde_json::Value;

use super::backend::role_named;
use super::database::{Database, NOT_DELETED, USERS};
use crate::dialects::import::{PATIENCE, Result, add, fernet, flag, hashes, text};
use crate::identity::backends::BackendError;
use crate::identity::{Import, ImportedAccount};
use crate::model::{FIRST_ORGANIZATION, Role, Secret};

pub(in crate::dialects) async fn read(url: &str, secret_key: Option<Secret>) -> Result<Import> {
    let database = Database::at(url)?;
    let unreadable = |error| match error {
        BackendError::Down(why) => format!("expected a postgres:// URL that can be reached: {why}"),
        BackendError::UnknownShape(why) => format!("cannot read its accounts: {why}"),
        other => other.to_string(),
    };
    let organizations = tokio::time::timeout(PATIENCE, database.organizations()).await;
    let organizations = organizations
        .map_err(|_| "it did not answer")?
        .map_err(unreadable)?;
    let users = database
        .rows(USERS, NOT_DELETED, &[])
        .await
        .map_err(unreadable)?;

    let mut import = Import {
        organizations,
        store: Some(database.name),
        ..Import::default()
    };
    let key = secret_key.as_ref().map(fernet_key);
    let id = |row: &Value, field| text(row, field).ok().and_then(|id| id.parse().ok());
    for user in users {
        add(
            &mut import,
            format!("row {}", user["id"].as_str().unwrap_or_default()),
            |place| {
                let optional = |field| text(&user, field).ok().map(str::to_owned);
                // A hash that begins with `!`, like `!SSO_MANAGED`, stands for no password.
                let mut new = ImportedAccount::new(
                    place,
                    text(&user, "username").or(text(&user, "email"))?,
                    text(&user, "hashed_password")
                        .ok()
                        .filter(|hash| !hash.starts_with('!')),
                );
                (new.id, new.language, new.disabled) = (
                    id(&user, "id"),
                    optional("language"),
                    !flag(&user, "is_active")?,
                );
                (new.account.email, new.account.full_name) =
                    (optional("email"), optional("full_name"));
                new.email_verified = user
                    .get("is_verified")
                    .is_none_or(|verified| verified == true);
                new.row_id = optional("id");
                new.account.role = role_named(text(&user, "role")?)?;
                let is_super = new.account.role == Role::SuperAdmin;
                new.account.organization =
                    id(&user, "organization_id").or(is_super.then_some(FIRST_ORGANIZATION));
                if flag(&user, "mfa_enabled")? {
                    let stored = text(&user, "mfa_secret")?;
                    let secret = stored
                        .strip_prefix("fernet:")
                        .map_or(Some(stored.into()), |token| fernet::open(&key?, token));
                    new.totp_secret = Some(secret.ok_or(
                        "its TOTP secret is encrypted; set the variable SECRET_KEY to FreeSDN's",
                    )?);
                    (new.totp_step, new.backup_hashes) = (
                        user["mfa_last_totp_step"].as_i64().unwrap_or(0),
                        hashes(&user["mfa_backup_codes"])?,
                    );
                }
                Ok(new)
            },
        );
    }
    Ok(import)
}

fn fernet_key(secret_key: &Secret) -> [u8; 32] {
    let (mut key, rounds) = ([0; 32], const { std::num::NonZero::new(260_000).unwrap() });
    pbkdf2::derive(
        pbkdf2::PBKDF2_HMAC_SHA256,
        rounds,
        b"webhook-secret-salt-v1",
        secret_key.expose().as_bytes(),
        &mut key,
    );
    key
}
