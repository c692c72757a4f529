//! Statements about many rows at once, which save a round trip for each. Callers keep to some
//! hundreds of rows, since the engines limit parameters.

use sqlx::AssertSqlSafe;

use crate::store::sql::{Bind, Row, Value};
use crate::store::{Conn, Result, Tx};

impl Conn {
    /// Runs `select`, which ends in a column, for the rows that have one of `wanted` there. It has
    /// a `?` for each of `values`.
    pub(super) async fn all_among<T>(
        &mut self,
        select: &'static str,
        mut values: Vec<Value>,
        wanted: &[impl Bind],
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let wanted = wanted.iter().map(|value| Bind::bind(Some(value)));
        // No stored text holds a NUL, and PostgreSQL cannot even compare with one.
        let has_nul =
            |value: &Value| matches!(value, Value::Text(Some(text)) if text.contains('\0'));
        let wanted: Vec<_> = wanted.filter(|value| !has_nul(value)).collect();
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let sql = self.with_placeholders(format!("{select} IN {}", tuple(wanted.len())));
        values.extend(wanted);
        self.all(sql, values, read).await
    }

    /// SQLite keeps the `?`, since its time for numbered parameters grows with their square.
    fn with_placeholders(&self, sql: String) -> AssertSqlSafe<String> {
        if matches!(self, Self::Sqlite(_)) {
            return AssertSqlSafe(sql);
        }
        let mut numbered = String::new();
        for (number, piece) in sql.split('?').enumerate() {
            if number > 0 {
                numbered.push('$');
                numbered.push_str(&number.to_string());
            }
            numbered.push_str(piece);
        }
        AssertSqlSafe(numbered)
    }
}

impl Tx<'_> {
    /// `table` is its name, with its columns unless the rows have them all.
    pub(super) async fn insert_all(&mut self, table: &str, rows: Vec<Vec<Value>>) -> Result<()> {
        let Some(first) = rows.first() else {
            return Ok(());
        };
        let tuples = vec![tuple(first.len()); rows.len()].join(",");
        let sql = self.with_placeholders(format!("INSERT INTO {table} VALUES {tuples}"));
        let values = rows.into_iter().flatten().collect();
        self.execute(sql, values).await?;
        Ok(())
    }
}

fn tuple(length: usize) -> String {
    format!("({})", vec!["?"; length].join(","))
}
