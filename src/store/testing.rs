//! What tests need of a database beyond the product's own queries.

use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::sql::values;
use super::{FORMAT, Store, backup};
use crate::config::{Config, Sources};

/// The URL of an empty schema on the server at `TEST_POSTGRES_URL`.
pub(crate) async fn empty_postgres() -> String {
    let url = std::env::var("TEST_POSTGRES_URL")
        .expect("TEST_POSTGRES_URL names a throwaway server; scripts/test sets it");
    let schema = format!("test_{}", uuid::Uuid::new_v4().simple());
    let mut conn = PgConnection::connect(&url).await.unwrap();
    sqlx::query(AssertSqlSafe(format!("CREATE SCHEMA {schema}")))
        .execute(&mut conn)
        .await
        .unwrap();
    format!("{url}?options[search_path]={schema}")
}

impl Store {
    pub async fn run(&self, sql: &'static str) {
        let mut conn = self.writer().await.unwrap();
        conn.execute(sql, values![]).await.unwrap();
    }

    /// For a query whose one column is text called `t`.
    pub async fn texts(&self, sql: &'static str) -> Vec<String> {
        let mut conn = self.read().await.unwrap();
        conn.all(sql, values![], |row| row.get("t")).await.unwrap()
    }
}

#[tokio::test]
async fn a_backup_leaves_out_no_table_by_accident() {
    let mut config = Config::load(Sources::default()).unwrap();
    config.in_memory = true;
    let (store, _) = Store::connect(&config).await.unwrap();
    store.migrate(&config, FORMAT).await.unwrap();
    let mut tables = store
        .texts("SELECT name AS t FROM sqlite_master WHERE type = 'table' ORDER BY name")
        .await;
    tables.retain(|table| backup::tables(FORMAT).all(|known| known != table));
    assert_eq!(
        tables,
        [
            "_sqlx_migrations",
            "change_counter",
            "changes",
            "nodes",
            "sqlite_sequence"
        ]
    );
}
