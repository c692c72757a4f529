//! Copies every table to a backup and back, on either engine. The columns are read from the
//! database itself.

use std::io::{self, BufRead, Write};

use serde_json::Value as Json;
use sqlx::AssertSqlSafe;

use super::archive::{Line, Reader, Writer};
use super::sql::{Row, Value, values};
use super::{Conn, Error, Setting, Store, Tx};

/// In an order that their references allow. The change log belongs to one database, and stays
/// behind. Each table comes with the format that added it.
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
    ("clients", 4),
    ("logout_notices", 4),
    ("app_icons", 5),
    ("apps", 5),
    ("account_groups", 5),
    ("ticks", 5),
    ("guest_links", 5),
    ("certificates", 6),
    ("certificate_secrets", 6),
];

pub(super) fn tables(format: i64) -> impl DoubleEndedIterator<Item = &'static str> {
    TABLES
        .iter()
        .filter(move |(_, since)| *since <= format)
        .map(|(table, _)| *table)
}

struct Column {
    name: String,
    kind: Kind,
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
    /// Writes a snapshot of a store that may be in use. Returns the number of rows.
    pub async fn back_up(&self, file: impl Write + Send) -> io::Result<u64> {
        let mut conn = self.read().await?;
        conn.begin_snapshot().await?;
        let fingerprint = conn.setting(Setting::KeyFingerprint).await?;
        let format = conn.format().await?;
        let mut writer = Writer::new(file, format, fingerprint.unwrap_or_default())?;
        let mut rows = 0;
        for table in tables(format) {
            rows += conn.back_up_table(table, &mut writer).await?;
        }
        writer.finish()?;
        Ok(rows)
    }
}

impl Tx<'_> {
    /// Replaces everything. Returns the number of rows.
    pub async fn restore(&mut self, mut reader: Reader<impl BufRead>) -> io::Result<u64> {
        self.changed(None);
        let format = self.format().await?;
        for table in tables(format).rev() {
            let sql = format!("DELETE FROM {table}");
            self.execute(AssertSqlSafe(sql), values![]).await?;
        }
        let mut current_insert = None;
        let mut rows = 0;
        while let Some(line) = reader.line()? {
            match (line, &current_insert) {
                (Line::Table { table, columns }, _) => {
                    let insert = self.prepare_insert(format, &table, &columns).await?;
                    current_insert = Some(insert);
                }
                (Line::Row(cells), Some(insert)) => {
                    let values = insert.values(cells).ok_or_else(wrong_tables)?;
                    let sql = AssertSqlSafe(insert.sql.as_str());
                    rows += self.execute(sql, values).await?;
                }
                _ => return Err(wrong_tables()),
            }
        }
        if tables(format).any(|table| table == "backend_links") {
            self.mark_backend_links_restored().await?;
        }
        Ok(rows)
    }

    /// Only names that the database itself knows become part of the statement.
    async fn prepare_insert(
        &mut self,
        format: i64,
        table: &str,
        column_names: &[String],
    ) -> io::Result<Insert> {
        let table = tables(format)
            .find(|known| *known == table)
            .ok_or_else(wrong_tables)?;
        let columns = self.columns(table).await?;
        let names = names(&columns);
        if names != column_names {
            return Err(wrong_tables());
        }
        let placeholders: Vec<_> = (1..=names.len()).map(|n| format!("${n}")).collect();
        let sql = format!(
            "INSERT INTO {table} ({}) VALUES ({})",
            names.join(", "),
            placeholders.join(", ")
        );
        Ok(Insert { sql, columns })
    }
}

/// The statement that restores the rows of one table.
struct Insert {
    sql: String,
    columns: Vec<Column>,
}

impl Insert {
    /// `None` if the cells do not fit the columns.
    fn values(&self, cells: Vec<Json>) -> Option<Vec<Value>> {
        if cells.is_empty() || cells.len() != self.columns.len() {
            return None;
        }
        let pairs = self.columns.iter().zip(cells);
        pairs.map(|(column, cell)| column.bind(cell)).collect()
    }
}

impl Conn {
    async fn begin_snapshot(&mut self) -> Result<(), Error> {
        // Closing the connection ends the snapshot, however the backup ends.
        self.discard();
        let statements: &[&str] = match self {
            Self::Sqlite(_) => &["BEGIN"],
            Self::Postgres(_) => &[
                "SET idle_in_transaction_session_timeout = 0",
                "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
            ],
        };
        for statement in statements {
            self.execute(*statement, values![]).await?;
        }
        Ok(())
    }

    /// Returns the number of rows.
    async fn back_up_table(
        &mut self,
        table: &'static str,
        writer: &mut Writer<impl Write + Send>,
    ) -> io::Result<u64> {
        let columns = self.columns(table).await?;
        writer.write(&Line::Table {
            table: table.into(),
            columns: names(&columns),
        })?;
        let order = if table == "audit" { " ORDER BY id" } else { "" };
        let sql = format!("SELECT * FROM {table}{order}");
        let mut rows = 0;
        let write_row = |row: &Row| {
            rows += 1;
            let cells: Result<Vec<_>, _> = columns.iter().map(|column| column.read(row)).collect();
            writer.write(&cells?)
        };
        self.each(AssertSqlSafe(sql), write_row).await?;
        Ok(rows)
    }

    /// In order of name. The audit log's `id` is left out, since each database numbers it anew.
    async fn columns(&mut self, table: &str) -> Result<Vec<Column>, Error> {
        let sql = match self {
            Self::Sqlite(_) => "SELECT name, LOWER(type) AS kind FROM pragma_table_info($1)",
            Self::Postgres(_) => {
                "SELECT column_name::text AS name, data_type::text AS kind
                 FROM information_schema.columns
                 WHERE table_name = $1 AND table_schema = current_schema()"
            }
        };
        let mut columns = self.all(sql, values![table], Column::from_schema).await?;
        if table == "audit" {
            columns.retain(|column| column.name != "id");
        }
        columns.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(columns)
    }
}

impl Column {
    fn from_schema(row: &Row) -> Result<Self, Error> {
        let name = row.get("name")?;
        let kind = match row.get::<String>("kind")?.as_str() {
            "text" => Kind::Text,
            "boolean" => Kind::Boolean,
            _ => Kind::Integer,
        };
        Ok(Self { name, kind })
    }

    fn read(&self, row: &Row) -> Result<Json, Error> {
        Ok(match self.kind {
            Kind::Text => row.optional::<String>(&self.name)?.into(),
            Kind::Integer => row.optional::<i64>(&self.name)?.into(),
            Kind::Boolean => row.optional::<bool>(&self.name)?.into(),
        })
    }

    /// `None` if the cell is of another type.
    fn bind(&self, cell: Json) -> Option<Value> {
        let value = match self.kind {
            Kind::Text => serde_json::from_value(cell).map(Value::Text),
            Kind::Integer => serde_json::from_value(cell).map(Value::Integer),
            Kind::Boolean => serde_json::from_value(cell).map(Value::Boolean),
        };
        value.ok()
    }
}

fn names(columns: &[Column]) -> Vec<String> {
    columns.iter().map(|column| column.name.clone()).collect()
}

fn wrong_tables() -> io::Error {
    io::Error::other("its tables are not those of its format")
}
