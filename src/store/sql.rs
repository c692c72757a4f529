//! Hides that there are two engines: binds values, runs a statement and reads columns.

use std::str::FromStr;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::pool::PoolConnection;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{AssertSqlSafe, Decode, Postgres, Row as _, SqlSafeStr, SqlStr, Sqlite, Type};
use uuid::Uuid;

use super::error::{Error, Result};
use crate::model::{Digest, Paged, Paging, Secret, Timestamp};

const STATEMENT_TIME: Duration = Duration::from_secs(6);

pub(crate) enum Conn {
    Sqlite(PoolConnection<Sqlite>),
    Postgres(PoolConnection<Postgres>),
}

pub(super) enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

/// NULL keeps its type, which PostgreSQL needs.
#[derive(Clone)]
pub(super) enum Value {
    Integer(Option<i64>),
    Text(Option<String>),
    Boolean(Option<bool>),
}

/// A table and its conditions. Only those that apply become part of the statement, so that it can
/// use their indexes.
pub(super) struct Filter {
    pub sql: String,
    pub values: Vec<Value>,
}

impl Filter {
    pub fn on(table: &'static str) -> Self {
        Self {
            sql: format!("{table} WHERE TRUE"),
            values: Vec::new(),
        }
    }

    /// `?` in the condition stands for the value. Without a value, the condition is left out.
    pub fn and(mut self, condition: &'static str, value: Option<impl Bind>) -> Self {
        if let Some(value) = value {
            self.values.push(Bind::bind(Some(&value)));
            let placeholder = format!("${}", self.values.len());
            let condition = condition.replace('?', &placeholder);
            self.sql += &format!(" AND ({condition})");
        }
        self
    }
}

/// The values for `$1`, `$2`, and so on.
macro_rules! values {
    ($($value:expr),* $(,)?) => { vec![$($crate::store::sql::Bind::bind(Some(&$value))),*] };
}
pub(super) use values;

/// A query with its values bound. It is a macro because each engine has a query type of its own.
macro_rules! bound {
    ($sql:expr, $values:expr) => {
        $values
            .into_iter()
            .fold(sqlx::query($sql), |query, value| match value {
                Value::Integer(value) => query.bind(value),
                Value::Text(value) => query.bind(value),
                Value::Boolean(value) => query.bind(value),
            })
    };
}

impl Conn {
    /// Returns the number of rows changed.
    pub(super) async fn execute(
        &mut self,
        sql: impl SqlSafeStr,
        values: Vec<Value>,
    ) -> Result<u64> {
        let run = async {
            match self {
                Self::Sqlite(conn) => {
                    let result = bound!(sql, values).execute(&mut **conn).await?;
                    Ok(result.rows_affected())
                }
                Self::Postgres(conn) => {
                    let result = bound!(sql, values).execute(&mut **conn).await?;
                    Ok(result.rows_affected())
                }
            }
        };
        tokio::time::timeout(STATEMENT_TIME, Box::pin(run))
            .await
            .unwrap_or_else(|_| self.timed_out())
    }

    /// Runs statements that take no values. PostgreSQL gets them all in one round trip.
    pub(super) async fn execute_each(&mut self, statements: &[&'static str]) -> Result<()> {
        let Self::Postgres(conn) = self else {
            for statement in statements {
                self.execute(*statement, Vec::new()).await?;
            }
            return Ok(());
        };
        let run = sqlx::Executor::execute(&mut **conn, AssertSqlSafe(statements.join(";")));
        let Ok(outcome) = tokio::time::timeout(STATEMENT_TIME, run).await else {
            return self.timed_out();
        };
        outcome?;
        Ok(())
    }

    pub(super) async fn all<T>(
        &mut self,
        sql: impl SqlSafeStr,
        values: Vec<Value>,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let rows = self.rows(sql.into_sql_str(), values).await?;
        rows.iter().map(read).collect()
    }

    pub(super) async fn first<T>(
        &mut self,
        sql: impl SqlSafeStr,
        values: Vec<Value>,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        let rows = self.rows(sql.into_sql_str(), values).await?;
        rows.first().map(read).transpose()
    }

    /// For a query whose one column is called `n`.
    pub(super) async fn number(&mut self, sql: impl SqlSafeStr, values: Vec<Value>) -> Result<i64> {
        let number = self.first(sql, values, |row| row.get("n")).await?;
        Ok(number.unwrap_or(0))
    }

    pub(super) async fn exists(
        &mut self,
        sql: impl SqlSafeStr,
        values: Vec<Value>,
    ) -> Result<bool> {
        let rows = self.rows(sql.into_sql_str(), values).await?;
        Ok(!rows.is_empty())
    }

    /// For more rows than memory or the usual time limit would hold.
    pub(super) async fn each<E: From<Error>>(
        &mut self,
        sql: impl SqlSafeStr,
        mut visit: impl FnMut(&Row) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let mut rows = match self {
            Self::Sqlite(conn) => sqlx::query(sql)
                .fetch(&mut **conn)
                .map_ok(Row::Sqlite)
                .boxed(),
            Self::Postgres(conn) => sqlx::query(sql)
                .fetch(&mut **conn)
                .map_ok(Row::Postgres)
                .boxed(),
        };
        while let Some(row) = rows.try_next().await.map_err(Error::from)? {
            visit(&row)?;
        }
        Ok(())
    }

    /// One page of `SELECT * FROM {from} ORDER BY {order}`, with the number of rows in all.
    pub(super) async fn paged<T>(
        &mut self,
        from: Filter,
        order: &'static str,
        paging: Paging,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Paged<T>> {
        let total = self.count_rows(&from).await?;
        let items = self.page(&from, order, paging, read).await?;
        Ok(Paged {
            items,
            total,
            paging,
        })
    }

    pub(super) async fn page<T>(
        &mut self,
        from: &Filter,
        order: &'static str,
        paging: Paging,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let sql = format!(
            "SELECT * FROM {} ORDER BY {order} LIMIT {} OFFSET {}",
            from.sql,
            paging.size,
            paging.offset()
        );
        let values = from.values.clone();
        self.all(AssertSqlSafe(sql), values, read).await
    }

    pub(super) async fn count_rows(&mut self, from: &Filter) -> Result<i64> {
        let sql = format!("SELECT COUNT(*) AS n FROM {}", from.sql);
        self.number(AssertSqlSafe(sql), from.values.clone()).await
    }

    /// Keeps a connection whose state is unknown from returning to its pool.
    pub(super) fn discard(&mut self) {
        match self {
            Self::Sqlite(conn) => conn.close_on_drop(),
            Self::Postgres(conn) => conn.close_on_drop(),
        }
    }

    async fn rows(&mut self, sql: SqlStr, values: Vec<Value>) -> Result<Vec<Row>> {
        let run = async {
            match self {
                Self::Sqlite(conn) => {
                    let rows = bound!(sql, values).fetch_all(&mut **conn).await?;
                    Ok(rows.into_iter().map(Row::Sqlite).collect())
                }
                Self::Postgres(conn) => {
                    let rows = bound!(sql, values).fetch_all(&mut **conn).await?;
                    Ok(rows.into_iter().map(Row::Postgres).collect())
                }
            }
        };
        tokio::time::timeout(STATEMENT_TIME, Box::pin(run))
            .await
            .unwrap_or_else(|_| self.timed_out())
    }

    fn timed_out<T>(&mut self) -> Result<T> {
        self.discard();
        Err(Error::Timeout)
    }
}

impl Row {
    pub fn get<T: Column>(&self, name: &'static str) -> Result<T> {
        self.optional(name)?
            .ok_or_else(|| Error::Unreadable(name.into()))
    }

    pub fn optional<T: Column>(&self, name: &str) -> Result<Option<T>> {
        let stored: Option<T::Stored> = match self {
            Self::Sqlite(row) => row.try_get(name)?,
            Self::Postgres(row) => row.try_get(name)?,
        };
        stored
            .map(|stored| T::read(stored).ok_or_else(|| Error::Unreadable(name.into())))
            .transpose()
    }

    pub fn parse<T: FromStr>(&self, name: &'static str) -> Result<T> {
        self.get::<String>(name)?
            .parse()
            .map_err(|_| Error::Unreadable(name.into()))
    }

    pub fn optional_json<T: DeserializeOwned>(&self, name: &'static str) -> Result<Option<T>> {
        let text: Option<String> = self.optional(name)?;
        let value = text.map(|text| serde_json::from_str(&text)).transpose();
        value.map_err(|_| Error::Unreadable(name.into()))
    }

    pub fn json<T: DeserializeOwned>(&self, name: &'static str) -> Result<T> {
        let text: String = self.get(name)?;
        serde_json::from_str(&text).map_err(|_| Error::Unreadable(name.into()))
    }
}

pub(super) fn json(value: &impl Serialize) -> String {
    serde_json::json!(value).to_string()
}

/// A type that can be read from a column of either engine.
pub(super) trait Column: Sized {
    type Stored: for<'r> Decode<'r, Sqlite>
        + for<'r> Decode<'r, Postgres>
        + Type<Sqlite>
        + Type<Postgres>;

    fn read(stored: Self::Stored) -> Option<Self>;
}

/// A type that can be a statement's parameter. `None` binds a NULL of that type.
pub(super) trait Bind {
    fn bind(value: Option<&Self>) -> Value;
}

macro_rules! columns {
    ($($type:ty, $stored:ty, $read:expr;)+) => {$(
        impl Column for $type {
            type Stored = $stored;

            fn read(stored: $stored) -> Option<Self> {
                $read(stored)
            }
        }
    )+};
}

// The type, what it is stored as, and how it is read from that.
columns! {
    i64, i64, Some;
    bool, bool, Some;
    String, String, Some;
    Timestamp, i64, |millis| Some(Timestamp(millis));
    Secret, String, |text: String| Some(text.into());
    Uuid, String, |text: String| text.parse().ok();
}

macro_rules! binds {
    ($($type:ty, $variant:ident, $write:expr;)+) => {$(
        impl Bind for $type {
            fn bind(value: Option<&Self>) -> Value {
                Value::$variant(value.map($write))
            }
        }
    )+};
}

// The type, its variant of `Value`, and how it becomes that.
binds! {
    i64, Integer, |number| *number;
    bool, Boolean, |flag| *flag;
    str, Text, str::to_owned;
    String, Text, String::clone;
    Timestamp, Integer, |time| time.0;
    Secret, Text, |secret| secret.expose().to_owned();
    Uuid, Text, Uuid::to_string;
    Digest, Text, |digest| digest.to_hex();
}

impl<T: Bind> Bind for Option<T> {
    fn bind(value: Option<&Self>) -> Value {
        T::bind(value.and_then(Option::as_ref))
    }
}

impl<T: Bind + ?Sized> Bind for &T {
    fn bind(value: Option<&Self>) -> Value {
        T::bind(value.copied())
    }
}
