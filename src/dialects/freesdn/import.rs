//! Reads the accounts and organizations in FreeSDN's PostgreSQL database.

use std::num::NonZero;

use aws_lc_rs::pbkdf2;
use serde_json::Value;
use uuid::Uuid;

use super::backend::role_named;
use super::database::{Database, NOT_DELETED, USERS};
use crate::dialects::import::{Result, TIMEOUT, add, fernet, flag, hashes, text};
use crate::identity::backends::BackendError;
use crate::identity::{Import, ImportedAccount};
use crate::model::{FIRST_ORGANIZATION, Role, Secret};

pub(in crate::dialects) async fn read(url: &str, secret_key: Option<Secret>) -> Result<Import> {
    let database = Database::at(url)?;
    let organizations = tokio::time::timeout(TIMEOUT, database.organizations()).await;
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
    for user in users {
        let location = format!("row {}", user["id"].as_str().unwrap_or_default());
        add(&mut import, location, |location| {
            read_account(location, &user, key)
        });
    }
    Ok(import)
}

fn read_account(location: String, user: &Value, key: Option<[u8; 32]>) -> Result<ImportedAccount> {
    let name = text(user, "username").or(text(user, "email"))?;
    // A hash that begins with `!`, like `!SSO_MANAGED`, stands for no password.
    let hash = text(user, "hashed_password")
        .ok()
        .filter(|hash| !hash.starts_with('!'));

    let mut new = ImportedAccount::new(location, name, hash);
    new.id = uuid(user, "id");
    new.row_id = optional_text(user, "id");
    new.language = optional_text(user, "language");
    new.disabled = !flag(user, "is_active")?;
    new.email_verified = user
        .get("is_verified")
        .is_none_or(|verified| verified == true);
    new.account.email = optional_text(user, "email");
    new.account.full_name = optional_text(user, "full_name");
    new.account.role = role_named(text(user, "role")?)?;
    new.account.organization = uuid(user, "organization_id");
    if new.account.organization.is_none() && new.account.role == Role::SuperAdmin {
        new.account.organization = Some(FIRST_ORGANIZATION);
    }
    if flag(user, "mfa_enabled")? {
        new.totp_secret = Some(totp_secret(user, key)?);
        new.totp_step = user["mfa_last_totp_step"].as_i64().unwrap_or(0);
        new.backup_hashes = hashes(&user["mfa_backup_codes"])?;
    }
    Ok(new)
}

fn totp_secret(user: &Value, key: Option<[u8; 32]>) -> Result<Secret> {
    let stored = text(user, "mfa_secret")?;
    let Some(token) = stored.strip_prefix("fernet:") else {
        return Ok(stored.into());
    };
    let why = "its TOTP secret is encrypted; set the variable SECRET_KEY to FreeSDN's";
    key.and_then(|key| fernet::open(&key, token))
        .ok_or_else(|| why.into())
}

fn optional_text(user: &Value, field: &str) -> Option<String> {
    text(user, field).ok().map(str::to_owned)
}

fn uuid(user: &Value, field: &str) -> Option<Uuid> {
    text(user, field).ok()?.parse().ok()
}

fn unreadable(error: BackendError) -> String {
    match error {
        BackendError::Down(why) => format!("expected a postgres:// URL that can be reached: {why}"),
        BackendError::UnknownShape(why) => format!("cannot read its accounts: {why}"),
        other => other.to_string(),
    }
}

fn fernet_key(secret_key: &Secret) -> [u8; 32] {
    const ROUNDS: NonZero<u32> = NonZero::new(260_000).unwrap();
    let mut key = [0; 32];
    pbkdf2::derive(
        pbkdf2::PBKDF2_HMAC_SHA256,
        ROUNDS,
        b"webhook-secret-salt-v1",
        secret_key.expose().as_bytes(),
        &mut key,
    );
    key
}
