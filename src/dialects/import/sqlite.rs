//! Reads a product's SQLite database. Rows come as JSON, since their columns differ from release to
//! release.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde_json::Value;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions};
use tempfile::TempDir;

use super::entries::Result;
use crate::model::parse_stored_json;

/// `None` if there is no such table.
pub(in crate::dialects) async fn sqlite_rows(
    path: &Path,
    table: &'static str,
) -> Result<Option<Vec<Value>>> {
    // The folder with the copy, if one was made, must outlive the connection.
    let (options, _copy) = read_only_options(path)
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let mut conn = options.connect().await.map_err(unreadable)?;
    let columns: Vec<String> = sqlx::query_scalar("SELECT name FROM pragma_table_info($1)")
        .bind(table)
        .fetch_all(&mut conn)
        .await
        .map_err(unreadable)?;
    let fields: Vec<_> = columns
        .iter()
        .filter(|name| is_plain_name(name))
        .map(|name| json_field(name))
        .collect();
    if fields.is_empty() {
        return Ok(None);
    }

    let sql = format!("SELECT json_object({}) FROM {table}", fields.join(", "));
    let rows: Vec<String> = sqlx::query_scalar(AssertSqlSafe(sql))
        .fetch_all(&mut conn)
        .await
        .map_err(|error| format!("cannot read its accounts: {error}"))?;
    rows.iter()
        .map(|row| parse_stored_json(row.as_bytes()).map_err(|error| error.to_string()))
        .collect::<Result<_>>()
        .map(Some)
}

/// Even a reader would leave files behind. So a database at rest is opened as immutable, and a
/// database whose write-ahead log lacks its index is copied to a temporary folder.
fn read_only_options(path: &Path) -> io::Result<(SqliteConnectOptions, Option<TempDir>)> {
    // The journal lies beside the real file, not beside a link to it.
    let mut file = path.canonicalize()?;
    let has_wal = with_suffix(&file, "-wal").exists();
    let has_index = with_suffix(&file, "-shm").exists();
    let has_journal = with_suffix(&file, "-journal").exists();

    let mut temporary = None;
    if has_wal && !has_index {
        let folder = tempfile::tempdir()?;
        let copy = folder.path().join("copy");
        for suffix in ["", "-wal"] {
            fs::copy(with_suffix(&file, suffix), with_suffix(&copy, suffix))?;
        }
        file = copy;
        temporary = Some(folder);
    }
    let options = SqliteConnectOptions::new()
        .filename(file)
        .read_only(true)
        .immutable(!has_wal && !has_journal);
    Ok((options, temporary))
}

fn with_suffix(file: &Path, suffix: &str) -> PathBuf {
    PathBuf::from(format!("{}{suffix}", file.display()))
}

/// Whether the column's name is safe to put into SQL.
fn is_plain_name(name: &str) -> bool {
    name.bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// A key and a value for `json_object`, which takes no blob.
fn json_field(name: &str) -> String {
    format!("'{name}', iif(typeof([{name}]) = 'blob', CAST([{name}] AS TEXT), [{name}])")
}

fn unreadable(error: sqlx::Error) -> String {
    format!("it is no SQLite database that can be read: {error}")
}
