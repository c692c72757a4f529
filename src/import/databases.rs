//! Stores that are databases. Rows are read as JSON, since their columns differ from release to release.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, PgConnection};

use super::{Result, add, fernet, flag, text};
use crate::config::read_text;
use crate::identity::{Import, Newcomer};
use crate::model::{FIRST_ORGANIZATION, Organization, Role, Secret, Timestamp};

const PATIENCE: Duration = Duration::from_secs(10);

pub(super) async fn meshdash(path: &Path) -> Result<Import> {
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

pub(super) async fn codex_lb(source: &Path) -> Result<Import> {
    let database = if source.is_dir() { source.join("store.db") } else { source.to_owned() };
    let rows = match sqlite_rows(&database, "dashboard_users").await?.filter(|rows| !rows.is_empty()) {
        Some(users) => users,
        None => sqlite_rows(&database, "dashboard_settings").await?.ok_or("it has no table dashboard_settings")?,
    };
    let key = read_text(&database.with_file_name("encryption.key")).ok().and_then(|text| fernet::key_from_text(&text));
    let mut import = Import::default();
    for (number, row) in (1..).zip(&rows).filter(|(_, row)| !row["password_hash"].is_null()) {
        add(&mut import, format!("row {number}"), |place| {
            let name = text(row, "username").ok().filter(|name| *name != "admin");
            let mut new =
                Newcomer::new(place, name.unwrap_or("the shared password"), Some(text(row, "password_hash")?));
            (new.shared, new.disabled) = (name.is_none(), text(row, "status").is_ok_and(|status| status != "active"));
            new.totp_step = row["totp_last_verified_step"].as_i64().unwrap_or(0);
            if let Ok(token) = text(row, "totp_secret_encrypted") {
                let secret = key.and_then(|key| fernet::open(&key, token));
                new.totp_secret =
                    Some(secret.ok_or("its TOTP secret needs the right encryption.key beside the database")?);
            }
            Ok(new)
        });
        if !row["guest_password_hash"].is_null() {
            import.notes.push("The guest password is not imported: Doorward has no guests.".into());
        }
        if !row["totp_secret_encrypted"].is_null() && row["totp_required_on_login"] == 0 {
            import.notes.push("TOTP was set up but not required. Here it is required.".into());
        }
    }
    Ok(import)
}

pub(super) async fn freesdn(url: &str, secret_key: Option<Secret>) -> Result<Import> {
    let url = url.replacen("+asyncpg://", "://", 1);
    let conn = tokio::time::timeout(PATIENCE, PgConnection::connect(&url)).await.map_err(|_| "it did not answer")?;
    let mut conn = conn.map_err(|error| format!("expected a postgres:// URL that can be reached: {error}"))?;
    let mut rows = async |table: &str| {
        let sql = format!("SELECT to_jsonb(it)::text FROM core.{table} it WHERE deleted_at IS NULL ORDER BY id");
        json_rows(sqlx::query_scalar(AssertSqlSafe(sql)).fetch_all(&mut conn).await)
    };
    let (mut import, key) = (Import::default(), secret_key.as_ref().map(fernet::key_of_freesdn));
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

pub(super) async fn dotnify_record(url: &str) -> Result<String> {
    let fetch = async {
        let mut conn = redis::Client::open(url)?.get_multiplexed_async_connection().await?;
        redis::cmd("GET").arg("dotnify:admin").query_async::<Option<String>>(&mut conn).await
    };
    let record = tokio::time::timeout(PATIENCE, fetch).await.map_err(|_| "it did not answer")?;
    Ok(record.map_err(|error| error.to_string())?.ok_or("it has no key dotnify:admin")?)
}

/// A JSON list, or text that holds one.
fn hashes(stored: &Value) -> Result<Vec<String>> {
    let list = match stored.as_str() {
        Some("") => Ok(None),
        Some(text) => serde_json::from_str(text),
        None => serde_json::from_value(stored.clone()),
    };
    list.map(Option::unwrap_or_default).map_err(|_| "its backup codes are no list of hashes".into())
}

/// `None` if there is no such table.
async fn sqlite_rows(path: &Path, table: &'static str) -> Result<Option<Vec<Value>>> {
    let cannot_read = |error| format!("cannot read {}: {error}", path.display());
    // The journal lies beside the real file, not beside a link to it.
    let mut file = path.canonicalize().map_err(cannot_read)?;
    let beside = |file: &Path, end: &str| PathBuf::from(format!("{}{end}", file.display()));
    let [has_wal, has_index, has_journal] = ["-wal", "-shm", "-journal"].map(|end| beside(&file, end).exists());
    // Even a reader would leave files behind: so one at rest is opened as immutable, and one without its index is copied.
    let scratch = (has_wal && !has_index).then(tempfile::tempdir).transpose().map_err(cannot_read)?;
    if let Some(copy) = scratch.as_ref().map(|folder| folder.path().join("copy")) {
        ["", "-wal"]
            .iter()
            .try_for_each(|end| std::fs::copy(beside(&file, end), beside(&copy, end)).map(drop))
            .map_err(cannot_read)?;
        file = copy;
    }
    let options = SqliteConnectOptions::new().filename(file).read_only(true).immutable(!has_wal && !has_journal);
    let unreadable = |error| format!("it is no SQLite database that can be read: {error}");
    let mut conn = options.connect().await.map_err(unreadable)?;
    let columns: Vec<String> = sqlx::query_scalar("SELECT name FROM pragma_table_info($1)")
        .bind(table)
        .fetch_all(&mut conn)
        .await
        .map_err(unreadable)?;
    let plain = columns.iter().filter(|name| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_'));
    let fields: Vec<_> = plain
        .map(|name| format!("'{name}', iif(typeof([{name}]) = 'blob', CAST([{name}] AS TEXT), [{name}])"))
        .collect();
    if fields.is_empty() {
        return Ok(None);
    }
    let sql = format!("SELECT json_object({}) FROM {table}", fields.join(", "));
    json_rows(sqlx::query_scalar(AssertSqlSafe(sql)).fetch_all(&mut conn).await).map(Some)
}

fn json_rows(rows: sqlx::Result<Vec<String>>) -> Result<Vec<Value>> {
    let rows = rows.map_err(|error| format!("cannot read its accounts: {error}"))?;
    rows.iter().map(|row| serde_json::from_str(row).map_err(|error| error.to_string())).collect()
}
