//! Reads a product's SQLite database. Rows come as JSON, since their columns differ from release to release.

use std::path::{Path, PathBuf};

use serde_json::Value;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions};

use super::entries::{Result, json_rows};

/// `None` if there is no such table.
pub(in crate::dialects) async fn sqlite_rows(
    path: &Path,
    table: &'static str,
) -> Result<Option<Vec<Value>>> {
    let cannot_read = |error| format!("cannot read {}: {error}", path.display());
    // The journal lies beside the real file, not beside a link to it.
    let mut file = path.canonicalize().map_err(cannot_read)?;
    let beside = |file: &Path, end: &str| PathBuf::from(format!("{}{end}", file.display()));
    let [has_wal, has_index, has_journal] =
        ["-wal", "-shm", "-journal"].map(|end| beside(&file, end).exists());
    // Even a reader would leave files behind: so one at rest is opened as immutable, and one without its index is copied.
    let scratch = (has_wal && !has_index)
        .then(tempfile::tempdir)
        .transpose()
        .map_err(cannot_read)?;
    if let Some(copy) = scratch.as_ref().map(|folder| folder.path().join("copy")) {
        ["", "-wal"]
            .iter()
            .try_for_each(|end| std::fs::copy(beside(&file, end), beside(&copy, end)).map(drop))
            .map_err(cannot_read)?;
        file = copy;
    }
    let options = SqliteConnectOptions::new()
        .filename(file)
        .read_only(true)
        .immutable(!has_wal && !has_journal);
    let unreadable = |error| format!("it is no SQLite database that can be read: {error}");
    let mut conn = options.connect().await.map_err(unreadable)?;
    let columns: Vec<String> = sqlx::query_scalar("SELECT name FROM pragma_table_info($1)")
        .bind(table)
        .fetch_all(&mut conn)
        .await
        .map_err(unreadable)?;
    let plain = columns.iter().filter(|name| {
        name.bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    });
    let fields: Vec<_> = plain
        .map(|name| {
            format!("'{name}', iif(typeof([{name}]) = 'blob', CAST([{name}] AS TEXT), [{name}])")
        })
        .collect();
    if fields.is_empty() {
        return Ok(None);
    }
    let sql = format!("SELECT json_object({}) FROM {table}", fields.join(", "));
    json_rows(
        sqlx::query_scalar(AssertSqlSafe(sql))
            .fetch_all(&mut conn)
            .await,
    )
    .map(Some)
}
