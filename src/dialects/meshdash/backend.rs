//! MeshDash's table of users, and the token that its server takes for one of them.

use std::time::Duration;

use async_trait::async_trait;
use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, SqliteConnection};

use super::data_folder::DataFolder;
use super::roles;
use super::settings::{KEY, PUBLIC_MODE, is_on};
use super::settings_file::SettingsFile;
use crate::identity::backends::{
    BackendError, BackendResult, BackendRow, CREDENTIAL_LIFE, CredentialRequest, StoreName,
    UserChange, UserStore,
};
use crate::model::{BackendLink, BackendUser, Secret, Timestamp, name_key};

/// Less than the core waits, so that a locked database is reported as one and no write lands after
/// it gave up.
const BUSY_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Users {
    folder: DataFolder,
    name: StoreName,
    /// If given, this signs in place of the key in MeshDash's config file.
    key: Option<Secret>,
}

/// An open database whose `users` has the columns that are needed.
struct Table {
    conn: SqliteConnection,
    has_id: bool,
    has_disabled: bool,
}

impl Users {
    pub fn new(source: &str, key: Option<Secret>) -> Result<Self, String> {
        if source.contains("://") {
            return Err("expected the path of MeshDash's data folder, not a URL".into());
        }
        let folder = DataFolder::new(source);
        Ok(Self {
            name: folder.store_name(),
            folder,
            key,
        })
    }

    fn config(&self) -> BackendResult<SettingsFile> {
        self.folder.config().map_err(BackendError::Down)
    }

    fn key(&self) -> BackendResult<Secret> {
        if let Some(key) = &self.key {
            return Ok(key.clone());
        }
        self.config()?.get(KEY).map(Secret::from).ok_or_else(|| {
            let path = self.folder.config_path();
            BackendError::UnknownShape(format!(
                "{} has no {KEY}; add one from `openssl rand -hex 32`, and restart MeshDash",
                path.display()
            ))
        })
    }

    /// No connection is kept, so a database that was replaced or restored is never written through
    /// an old one.
    async fn open(&self) -> BackendResult<Table> {
        let path = self.folder.database();
        if !path.exists() {
            return Err(BackendError::Down(format!(
                "{} does not exist; start MeshDash with {PUBLIC_MODE}=False, and it makes its \
                 database",
                path.display()
            )));
        }
        let options = SqliteConnectOptions::new()
            .filename(path)
            .busy_timeout(BUSY_TIMEOUT);
        let mut conn = options.connect().await.map_err(failure)?;
        let columns = sqlx::query_scalar("SELECT name FROM pragma_table_info('users')");
        let columns: Vec<String> = columns.fetch_all(&mut conn).await.map_err(failure)?;
        let has = |name: &str| columns.iter().any(|column| column == name);
        if let Some(missing) = ["username", "role"].into_iter().find(|name| !has(name)) {
            let tables = sqlx::query_scalar("SELECT COUNT(*) FROM sqlite_master");
            let tables: i64 = tables.fetch_one(&mut conn).await.map_err(failure)?;
            return Err(match tables {
                0 => BackendError::AwaitsSetup,
                _ => BackendError::UnknownShape(format!(
                    "it has no table users with a column {missing}"
                )),
            });
        }
        Ok(Table {
            has_id: has("id"),
            has_disabled: has("disabled"),
            conn,
        })
    }

    async fn rows(&self) -> BackendResult<Vec<BackendRow>> {
        let table = self.open().await?;
        table.into_rows().await
    }
}

impl Table {
    /// Reads every row: there are few, and SQLite cannot compare names outside ASCII without regard
    /// to case.
    async fn into_rows(mut self) -> BackendResult<Vec<BackendRow>> {
        let id = if self.has_id {
            "COALESCE(id, username)"
        } else {
            "username"
        };
        let disabled = if self.has_disabled {
            "COALESCE(disabled, 0)"
        } else {
            "0"
        };
        let sql = format!(
            "SELECT CAST({id} AS TEXT), CAST(username AS TEXT), CAST(role AS INTEGER), \
                 {disabled} = 0
             FROM users WHERE username IS NOT NULL"
        );
        let rows: Vec<(String, String, Option<i64>, bool)> = sqlx::query_as(AssertSqlSafe(sql))
            .fetch_all(&mut self.conn)
            .await
            .map_err(failure)?;
        self.conn.close().await.map_err(failure)?;
        let rows = rows.into_iter().map(|(id, name, role, active)| BackendRow {
            id,
            name,
            role: Some(roles::from_number(role)),
            active,
            details: Value::Null,
        });
        Ok(rows.collect())
    }

    async fn into_row(self, name: &str) -> BackendResult<BackendRow> {
        let rows = self.into_rows().await?;
        let row = rows.into_iter().find(|row| row.name == name);
        row.ok_or_else(|| BackendError::Down("a user vanished while it was being written".into()))
    }
}

#[async_trait]
impl UserStore for Users {
    fn name(&self) -> &StoreName {
        &self.name
    }

    async fn check(&self) -> BackendResult<()> {
        if self.rows().await?.is_empty() {
            return Err(BackendError::AwaitsSetup);
        }
        if self.config()?.get(PUBLIC_MODE).is_some_and(is_on) {
            return Err(BackendError::Down(format!(
                "{PUBLIC_MODE} is on, so MeshDash does not use its users; set it to False, and \
                 restart MeshDash"
            )));
        }
        self.key()?;
        Ok(())
    }

    async fn linked_row(&self, link: &BackendLink) -> BackendResult<Option<BackendRow>> {
        let rows = self.rows().await?;
        // SQLite gives the id of a deleted row to the next one, so the name must match too.
        let row = rows
            .into_iter()
            .find(|row| row.id == link.row_id && row.name == link.row_name);
        Ok(row)
    }

    async fn row_named(&self, name: &str) -> BackendResult<Option<BackendRow>> {
        let key = name_key(name);
        let rows = self.rows().await?;
        let namesakes = rows.into_iter().filter(|row| name_key(&row.name) == key);
        // MeshDash tells names apart by case, so it may have several.
        Ok(namesakes.max_by_key(|row| row.name == name))
    }

    async fn insert(&self, user: &BackendUser, _: Timestamp) -> BackendResult<BackendRow> {
        let mut table = self.open().await?;
        // No password matches the hash that is left empty.
        sqlx::query("INSERT INTO users (username, role) VALUES ($1, $2)")
            .bind(&user.username)
            .bind(roles::number(user.role))
            .execute(&mut table.conn)
            .await
            .map_err(failure)?;
        table.into_row(&user.username).await
    }

    async fn update(&self, row: &BackendRow, change: &UserChange<'_>) -> BackendResult<BackendRow> {
        let UserChange { from, to, .. } = change;
        let mut table = self.open().await?;
        let mut tx = table.conn.begin().await.map_err(failure)?;
        if from.role != to.role {
            sqlx::query("UPDATE users SET role = $1 WHERE username = $2")
                .bind(roles::number(to.role))
                .bind(&row.name)
                .execute(&mut *tx)
                .await
                .map_err(failure)?;
        }
        if from.active != to.active && table.has_disabled {
            sqlx::query("UPDATE users SET disabled = $1 WHERE username = $2")
                .bind(!to.active)
                .bind(&row.name)
                .execute(&mut *tx)
                .await
                .map_err(failure)?;
        }
        let mut name = &row.name;
        if from.username != to.username {
            // If another user has the new name, the row keeps its old one, and still gets all other
            // changes.
            let update = sqlx::query(
                "UPDATE users SET username = $1
                 WHERE username = $2 AND NOT EXISTS (SELECT 1 FROM users WHERE username = $1)",
            );
            let renamed = update
                .bind(&to.username)
                .bind(&row.name)
                .execute(&mut *tx)
                .await
                .map_err(failure)?;
            if renamed.rows_affected() > 0 {
                name = &to.username;
            }
        }
        tx.commit().await.map_err(failure)?;
        table.into_row(name).await
    }

    async fn credential(
        &self,
        row: &BackendRow,
        request: &CredentialRequest<'_>,
    ) -> BackendResult<Secret> {
        let key = self.key()?;
        let claims = json!({ "sub": row.name, "exp": (request.now + CREDENTIAL_LIFE).seconds() });
        let key = EncodingKey::from_secret(key.expose().as_bytes());
        let token = key.and_then(|key| jsonwebtoken::encode(&Header::default(), &claims, &key));
        token
            .map(Secret::from)
            .map_err(|error| BackendError::UnknownShape(format!("its {KEY} cannot sign: {error}")))
    }
}

fn failure(error: sqlx::Error) -> BackendError {
    const CONSTRAINT: i32 = 19;
    const NOT_A_DATABASE: i32 = 26;
    let code = error
        .as_database_error()
        .and_then(|error| error.code()?.parse::<i32>().ok());
    // The higher bits of SQLite's code only refine it.
    match code.map(|code| code & 0xFF) {
        Some(CONSTRAINT | NOT_A_DATABASE) => BackendError::UnknownShape(error.to_string()),
        _ => BackendError::Down(error.to_string()),
    }
}
