//! FreeSDN's PostgreSQL database. Rows travel as JSON, since their columns differ from release to
//! release.

use parking_lot::Mutex;
use serde_json::Value;
use sqlx::postgres::PgConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, PgConnection};
use url::Url;

use crate::identity::backends::{BackendError, BackendResult, StoreName};
use crate::model::{Organization, Timestamp, parse_stored_json};
use crate::store::require_own_session;

pub(super) const USERS: &str = "users";
pub(super) const ORGANIZATIONS: &str = "organizations";

/// FreeSDN keeps the rows that it deletes, and marks them.
pub(super) const NOT_DELETED: &str = "to_jsonb(entry) ->> 'deleted_at' IS NULL";

pub(super) struct Database {
    pub name: StoreName,
    options: PgConnectOptions,
    idle: Mutex<Option<PgConnection>>,
}

pub(super) struct Column {
    pub name: String,
    /// Whether a new row must be given a value for it.
    pub is_required: bool,
}

impl Database {
    /// Connects to nothing yet. It also takes the URL as FreeSDN's own settings have it.
    pub fn at(url: &str) -> Result<Self, String> {
        let url = Url::parse(&url.replacen("+asyncpg://", "://", 1)).ok();
        let url = url.filter(|url| matches!(url.scheme(), "postgres" | "postgresql"));
        let url = url.ok_or("expected a postgres:// URL")?;
        let options = PgConnectOptions::from_url(&url)
            .map_err(|error| format!("expected a postgres:// URL: {error}"))?;
        Ok(Self {
            name: StoreName::of_url("freesdn", &url),
            // PgBouncer refuses this parameter at start-up.
            options: options.extra_float_digits(None),
            idle: Mutex::default(),
        })
    }

    /// `condition` calls the row `entry`.
    pub async fn rows(
        &self,
        table: &str,
        condition: &str,
        values: &[&str],
    ) -> BackendResult<Vec<Value>> {
        let sql = format!(
            "SELECT to_jsonb(entry)::text FROM core.{table} entry WHERE {condition} ORDER BY id"
        );
        self.query(sql, values).await
    }

    pub async fn organizations(&self) -> BackendResult<Vec<Organization>> {
        let rows = self.rows(ORGANIZATIONS, NOT_DELETED, &[]).await?;
        let organizations: Option<Vec<_>> = rows.iter().map(organization).collect();
        organizations.ok_or_else(|| {
            BackendError::UnknownShape("an organization lacks its id, name or slug".into())
        })
    }

    /// Empty if there is no such table.
    pub async fn columns(&self, table: &str) -> BackendResult<Vec<Column>> {
        let sql = "SELECT jsonb_build_array(attname, \
                       attnotnull AND NOT atthasdef AND attidentity = '')::text
                   FROM pg_attribute WHERE attrelid = to_regclass('core.' || $1) \
                       AND attnum > 0 AND NOT attisdropped";
        let rows = self.query(sql.into(), &[table]).await?;
        Ok(rows.iter().filter_map(column).collect())
    }

    /// Fields for which the table has no column are left out.
    pub async fn insert(&self, table: &str, fields: &Value) -> BackendResult<Value> {
        let names = self.column_list(table, fields).await?;
        let sql = format!(
            "INSERT INTO core.{table} AS entry ({names})
             SELECT {names} FROM jsonb_populate_record(NULL::core.{table}, $1::jsonb)
             RETURNING to_jsonb(entry)::text"
        );
        self.write(sql, &[&fields.to_string()]).await
    }

    /// Fields for which the table has no column are left out.
    pub async fn update(&self, table: &str, id: &str, fields: &Value) -> BackendResult<Value> {
        let names = self.column_list(table, fields).await?;
        let sql = format!(
            "UPDATE core.{table} AS entry
             SET ({names}) = (SELECT {names} \
                 FROM jsonb_populate_record(NULL::core.{table}, $1::jsonb))
             WHERE entry.id::text = $2 RETURNING to_jsonb(entry)::text"
        );
        self.write(sql, &[&fields.to_string(), id]).await
    }

    /// The names are keys of `fields`, which are constants of ours, so they are safe in SQL.
    async fn column_list(&self, table: &str, fields: &Value) -> BackendResult<String> {
        let columns = self.columns(table).await?;
        let given = columns
            .iter()
            .filter(|column| fields.get(&column.name).is_some());
        let quoted: Vec<String> = given.map(|column| format!("\"{}\"", column.name)).collect();
        Ok(quoted.join(", "))
    }

    async fn write(&self, sql: String, values: &[&str]) -> BackendResult<Value> {
        let mut rows = self.query(sql, values).await?;
        rows.pop()
            .ok_or_else(|| BackendError::Down("a row went away while it was written".into()))
    }

    async fn query(&self, sql: String, values: &[&str]) -> BackendResult<Vec<Value>> {
        let mut conn = self.connection().await?;
        let mut query = sqlx::query_scalar::<_, String>(AssertSqlSafe(sql)).persistent(false);
        for value in values {
            query = query.bind(*value);
        }
        let rows = query.fetch_all(&mut conn).await.map_err(classify)?;
        *self.idle.lock() = Some(conn);
        rows.iter()
            .map(|row| parse_stored_json(row.as_bytes()))
            .collect::<Result<_, _>>()
            .map_err(|why| BackendError::UnknownShape(why.to_string()))
    }

    async fn connection(&self) -> BackendResult<PgConnection> {
        let idle = self.idle.lock().take();
        if let Some(mut conn) = idle
            && conn.ping().await.is_ok()
        {
            return Ok(conn);
        }
        let connected = self.options.connect().await;
        let mut conn = connected.map_err(|error| BackendError::Down(error.to_string()))?;
        let checked = require_own_session(&mut conn, &self.options).await;
        checked.map_err(|error| BackendError::Down(error.to_string()))?;
        Ok(conn)
    }
}

fn classify(error: sqlx::Error) -> BackendError {
    let code = error
        .as_database_error()
        .and_then(|error| error.code())
        .unwrap_or_default()
        .into_owned();
    match code.as_str() {
        // unique_violation
        "23505" => BackendError::Refused(
            "FreeSDN has another user or organization of that name or address.",
        ),
        // string_data_right_truncation
        "22001" => BackendError::Refused("A name or address is too long for FreeSDN."),
        // not_null_violation, invalid_text_representation, undefined_table, undefined_column,
        // undefined_function
        "23502" | "22P02" | "42P01" | "42703" | "42883" => {
            BackendError::UnknownShape(error.to_string())
        }
        _ => BackendError::Down(error.to_string()),
    }
}

fn column(row: &Value) -> Option<Column> {
    Some(Column {
        name: row[0].as_str()?.into(),
        is_required: row[1].as_bool()?,
    })
}

fn organization(row: &Value) -> Option<Organization> {
    let optional = |field: &str| {
        row[field]
            .as_str()
            .filter(|text| !text.is_empty())
            .map(str::to_owned)
    };
    Some(Organization {
        id: row["id"].as_str()?.parse().ok()?,
        active: row.get("is_active").is_none_or(|active| active == true),
        description: optional("description"),
        contact_email: optional("contact_email"),
        contact_phone: optional("contact_phone"),
        settings: row["settings"].as_object().cloned().unwrap_or_default(),
        ..Organization::new(
            row["slug"].as_str()?,
            row["name"].as_str()?,
            Timestamp::default(),
        )
    })
}
