//! Copies every table to a backup and back, on either engine. The columns are read from the database itself.

use std::io::{self, BufRead, Write};

use serde_json::Value as Json;
use sqlx::AssertSqlSafe;

use super::archive::{Line, Reader, Writer};
use super::sql::{Row, Value, values};
use super::{Conn, Error, Setting, Store, Tx};

/// In an order that their references allow. The change log belongs to one database, and stays behind.
/// Each comes with the format that brought it.
const TABLES: &[(&str, i64)] = &[
    ("settings", 1),
    ("organizations", 1),
    ("accounts", 1),
    ("former_names", 1),
    ("sessions", 1),
    ("api_keys", 1),
    ("passkeys", 1),
    ("providers", 1),
    ("links", 1),
    ("tickets", 1),
    ("failures", 1),
    ("audit", 1),
    ("backend_links", 2),
];

pub(super) fn tables(format: i64) -> impl DoubleEndedIterator<Item = &'static str> {
    TABLES
        .iter()
        .filter(move |(_, since)| *since <= format)
        .map(|(table, _)| *table)
}

enum Kind {
    Text,
    Integer,
    Boolean,
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

impl Store {
    /// One moment of a store that may be in use. Returns the number of rows.
    pub async fn back_up(&self, file: impl Write + Send) -> io::Result<u64> {
        let mut conn = self.read().await?;
        // Closing the connection ends the snapshot, however this function ends.
        conn.discard();
        let begin: &[&str] = match conn {
            Conn::Sqlite(_) => &["BEGIN"],
            Conn::Postgres(_) => &[
                "SET idle_in_transaction_session_timeout = 0",
                "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
            ],
        };
        for statement in begin {
            conn.execute(*statement, values![]).await?;
        }
        let fingerprint = conn
            .setting(Setting::KeyFingerprint)
            .await?
            .unwrap_or_default();
        let format = conn.format().await?;
        let mut writer = Writer::new(file, format, fingerprint)?;
        let mut rows = 0;
        for table in tables(format) {
            let columns = conn.columns(table).await?;
            writer.write(&Line::Table {
                table: table.into(),
                columns: columns.iter().map(|(name, _)| name.clone()).collect(),
            })?;
            let sql = format!(
                "SELECT * FROM {table}{}",
                if table == "audit" { " ORDER BY id" } else { "" }
            );
            let write = |row: &Row| {
                rows += 1;
                writer.write(
                    &columns
                        .iter()
                        .map(|(name, kind)| kind.read(row, name))
                        .collect::<Result<Vec<_>, _>>()?,
                )
            };
            conn.each(AssertSqlSafe(sql), write).await?;
        }
        writer.finish().map(|()| rows)
    }
}

impl Tx<'_> {
    /// Replaces everything. Returns the number of rows.
    pub async fn restore(&mut self, mut reader: Reader<impl BufRead>) -> io::Result<u64> {
        let misfit = || io::Error::other("its tables are not those of its format");
        self.changed(None);
        let format = self.format().await?;
        for table in tables(format).rev() {
            self.execute(AssertSqlSafe(format!("DELETE FROM {table}")), values![])
                .await?;
        }
        let (mut insert, mut kinds, mut rows) = (String::new(), Vec::new(), 0);
        while let Some(line) = reader.line()? {
            match line {
                Line::Table { table, columns } => {
                    // Only names that the database itself knows enter a statement.
                    let table = tables(format)
                        .find(|known| *known == table)
                        .ok_or_else(misfit)?;
                    let (names, own): (Vec<_>, _) = self.columns(table).await?.into_iter().unzip();
                    (names == columns).then_some(()).ok_or_else(misfit)?;
                    let places: Vec<_> =
                        (1..=names.len()).map(|place| format!("${place}")).collect();
                    (insert, kinds) = (
                        format!(
                            "INSERT INTO {table} ({}) VALUES ({})",
                            names.join(", "),
                            places.join(", ")
                        ),
                        own,
                    );
                }
                Line::Row(cells) if cells.len() == kinds.len() && !cells.is_empty() => {
                    let values = kinds
                        .iter()
                        .zip(cells)
                        .map(|(kind, cell): (&Kind, _)| kind.write(cell))
                        .collect::<Option<_>>();
                    rows += self
                        .execute(AssertSqlSafe(insert.as_str()), values.ok_or_else(misfit)?)
                        .await?;
                }
                _ => return Err(misfit()),
            }
        }
        if tables(format).any(|table| table == "backend_links") {
            self.mark_backend_links_restored().await?;
        }
        Ok(rows)
    }
}

impl Conn {
    /// In order of name. The audit log is numbered anew by each database.
    async fn columns(&mut self, table: &str) -> Result<Vec<(String, Kind)>, Error> {
        let sql = match self {
            Self::Sqlite(_) => "SELECT name, LOWER(type) AS kind FROM pragma_table_info($1)",
            Self::Postgres(_) => {
                "SELECT column_name::text AS name, data_type::text AS kind FROM information_schema.columns
                 WHERE table_name = $1 AND table_schema = current_schema()"
            }
        };
        let kind = |name: String| match name.as_str() {
            "text" => Kind::Text,
            "boolean" => Kind::Boolean,
            _ => Kind::Integer,
        };
        let mut columns: Vec<(String, Kind)> = self
            .all(sql, values![table], |row| {
                Ok((row.get("name")?, kind(row.get("kind")?)))
            })
            .await?;
        columns.retain(|(name, _)| (table, name.as_str()) != ("audit", "id"));
        columns.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(columns)
    }
}

impl Kind {
    fn read(&self, row: &Row, name: &str) -> Result<Json, Error> {
        Ok(match self {
            Self::Text => row.optional::<String>(name)?.into(),
            Self::Integer => row.optional::<i64>(name)?.into(),
            Self::Boolean => row.optional::<bool>(name)?.into(),
        })
    }

    fn write(&self, cell: Json) -> Option<Value> {
        Some(match self {
            Self::Text => Value::Text(serde_json::from_value(cell).ok()?),
            Self::Integer => Value::Integer(serde_json::from_value(cell).ok()?),
            Self::Boolean => Value::Boolean(serde_json::from_value(cell).ok()?),
        })
    }
}
