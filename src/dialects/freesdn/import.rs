//! Reads the accounts and organizations in FreeSDN's PostgreSQL database.

use aws_lc_rs::pbkdf2;
use serde_json::Value;
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use crate::dialects::import::{PATIENCE, Result, add, fernet, flag, hashes, json_rows, text};
use crate::identity::{Import, Newcomer};
use crate::model::{FIRST_ORGANIZATION, Organization, Role, Secret, Timestamp};

pub(in crate::dialects) async fn read(url: &str, secret_key: Option<Secret>) -> Result<Import> {
    let url = url.replacen("+asyncpg://", "://", 1);
    let conn = tokio::time::timeout(PATIENCE, PgConnection::connect(&url)).await.map_err(|_| "it did not answer")?;
    let mut conn = conn.map_err(|error| format!("expected a postgres:// URL that can be reached: {error}"))?;
    let mut rows = async |table: &str| {
        let sql = format!("SELECT to_jsonb(it)::text FROM core.{table} it WHERE deleted_at IS NULL ORDER BY id");
        json_rows(sqlx::query_scalar(AssertSqlSafe(sql)).fetch_all(&mut conn).await)
    };
    let (mut import, key) = (Import::default(), secret_key.as_ref().map(fernet_key));
    let id = |row: &Value, field| text(row, field).ok().and_then(|id| id.parse().ok());
    for row in rows("organizations").await? {
        let mut organization = Organization::new(text(&row, "slug")?, text(&row, "name")?, Timestamp::default());
        (organization.id, organization.active) =
            (id(&row, "id").ok_or("an organization has no id")?, flag(&row, "is_active")?);
        organization.description = text(&row, "description").ok().map(str::to_owned);
        import.organizations.push(organization);
    }
    for user in rows("users").await? {
        add(&mut import, format!("row {}", user["id"].as_str().unwrap_or_default()), |place| {
            let optional = |field| text(&user, field).ok().map(str::to_owned);
            let mut new = Newcomer::new(
                place,
                text(&user, "username").or(text(&user, "email"))?,
                text(&user, "hashed_password").ok(),
            );
            (new.id, new.language, new.disabled) = (id(&user, "id"), optional("language"), !flag(&user, "is_active")?);
            (new.account.email, new.account.full_name) = (optional("email"), optional("full_name"));
            new.account.role = match text(&user, "role")?.to_lowercase().as_str() {
                "admin" => Role::OrgAdmin,
                "guest" => Role::Viewer,
                role => role.parse()?,
            };
            let is_super = new.account.role == Role::SuperAdmin;
            new.account.organization = id(&user, "organization_id").or(is_super.then_some(FIRST_ORGANIZATION));
            if flag(&user, "mfa_enabled")? {
                let stored = text(&user, "mfa_secret")?;
                let secret =
                    stored.strip_prefix("fernet:").map_or(Some(stored.into()), |token| fernet::open(&key?, token));
                new.totp_secret =
                    Some(secret.ok_or("its TOTP secret is encrypted; set the variable SECRET_KEY to FreeSDN's")?);
                (new.totp_step, new.backup_hashes) =
                    (user["mfa_last_totp_step"].as_i64().unwrap_or(0), hashes(&user["mfa_backup_codes"])?);
            }
            Ok(new)
        });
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
