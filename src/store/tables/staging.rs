//! The rows of an import. They are gathered in tables of their own without the write lock, and
//! then published with one statement for each table. No other connection sees the staged tables,
//! and they end with this one.

use sqlx::AssertSqlSafe;
use uuid::Uuid;

use super::{accounts, audit, backend_links};
use crate::model::{Account, AuditEntry, BackendLink};
use crate::store::sql::{Value, values};
use crate::store::{Conn, Error, Result, Store, Tx};

#[derive(Clone, Copy)]
struct Table {
    name: &'static str,
    columns: &'static str,
    on_conflict: &'static str,
}

const FORMER_NAMES: Table = Table {
    name: "former_names",
    columns: "name_key",
    on_conflict: "",
};
const ACCOUNTS: Table = Table {
    name: "accounts",
    columns: accounts::COLUMNS,
    on_conflict: "",
};
const LINKS: Table = Table {
    name: "backend_links",
    columns: backend_links::COLUMNS,
    on_conflict: backend_links::REPLACE,
};
const AUDIT: Table = Table {
    name: "audit",
    columns: audit::COLUMNS,
    on_conflict: "",
};
const TABLES: [Table; 4] = [FORMER_NAMES, ACCOUNTS, LINKS, AUDIT];

/// Add rows by the batch, then call [`Self::lock`], and then [`Self::publish`]. Those two fail with
/// an error that [`Error::is_conflict`] if another write has taken what a staged row needs.
pub(crate) struct Staging<'a> {
    tx: Tx<'a>,
    /// Tells these tables from those of an import that runs at the same time.
    suffix: String,
    is_copied: bool,
}

impl Store {
    pub async fn staging(&self) -> Result<Staging<'_>> {
        let mut conn = self.writer().await?;
        let kind = match conn {
            Conn::Sqlite(_) => {
                // These last as long as the connection, so staging is for commands. With a small
                // cache, SQLite would write and read changed pages again and again.
                conn.execute("PRAGMA cache_size = -131072", values![])
                    .await?;
                conn.execute("PRAGMA temp_store = MEMORY", values![])
                    .await?;
                "TEMP"
            }
            // A temporary table needs a privilege that the role may lack. This one is never
            // committed.
            Conn::Postgres(_) => "UNLOGGED",
        };
        let mut staging = Staging {
            tx: Tx::begin_unlocked(conn, self).await?,
            suffix: Uuid::new_v4().simple().to_string(),
            is_copied: false,
        };
        for table in TABLES {
            let staged = staging.name_for(table);
            let Table { name, columns, .. } = table;
            let sql =
                format!("CREATE {kind} TABLE {staged} AS SELECT {columns} FROM {name} LIMIT 0");
            staging.run(sql).await?;
        }
        Ok(staging)
    }
}

impl<'a> Staging<'a> {
    pub async fn add_accounts(&mut self, accounts: &[&Account]) -> Result<()> {
        let rows = accounts.iter().copied().map(accounts::columns).collect();
        self.add(ACCOUNTS, rows).await
    }

    pub async fn add_former_names(&mut self, keys: &[&String]) -> Result<()> {
        let rows = keys.iter().map(|key| values![key]).collect();
        self.add(FORMER_NAMES, rows).await
    }

    pub async fn add_backend_links(&mut self, store: &str, links: &[BackendLink]) -> Result<()> {
        let columns = |link| backend_links::columns(store, link);
        let rows = links.iter().map(columns).collect();
        self.add(LINKS, rows).await
    }

    pub async fn add_events(&mut self, events: Vec<AuditEntry>) -> Result<()> {
        let rows = events.iter().map(audit::columns).collect();
        self.tx.events.extend(events);
        self.add(AUDIT, rows).await
    }

    /// Takes the write lock.
    pub async fn lock(&mut self) -> Result<&mut Tx<'a>> {
        // PostgreSQL takes seconds to copy the rows, but lets others write meanwhile. Nobody sees
        // the copies before the commit, which follows the checks under the lock.
        let is_postgres = matches!(*self.tx, Conn::Postgres(_));
        if is_postgres && !self.lacks_an_organization().await? {
            self.copy().await?;
        }
        self.tx.lock().await?;
        Ok(&mut self.tx)
    }

    /// Returns the transaction, in which the rows are now in their tables.
    pub async fn publish(mut self) -> Result<Tx<'a>> {
        self.check_names().await?;
        if !self.is_copied {
            self.copy().await?;
        }
        for table in TABLES {
            let sql = format!("DROP TABLE {}", self.name_for(table));
            self.run(sql).await?;
        }
        self.tx.changed(None);
        Ok(self.tx)
    }

    async fn add(&mut self, table: Table, rows: Vec<Vec<Value>>) -> Result<()> {
        let staged = self.name_for(table);
        self.tx.insert_all(&staged, rows).await
    }

    async fn lacks_an_organization(&mut self) -> Result<bool> {
        let sql = format!(
            "SELECT 1 FROM {} WHERE organization_id NOT IN (SELECT id FROM organizations) LIMIT 1",
            self.name_for(ACCOUNTS)
        );
        self.tx.exists(AssertSqlSafe(sql), values![]).await
    }

    /// Looks for the conflicts that no unique index finds.
    async fn check_names(&mut self) -> Result<()> {
        let staged = self.name_for(ACCOUNTS);
        for join in [
            "accounts held ON held.email_key = staged.username_key AND held.id <> staged.id",
            "accounts held ON held.username_key = staged.email_key AND held.id <> staged.id",
            "former_names ON name_key = staged.username_key",
        ] {
            let sql = format!("SELECT COUNT(*) AS n FROM {staged} staged JOIN {join}");
            if self.tx.number(AssertSqlSafe(sql), values![]).await? > 0 {
                return Err(Error::Conflict);
            }
        }
        Ok(())
    }

    async fn copy(&mut self) -> Result<()> {
        for table in TABLES {
            let staged = self.name_for(table);
            // Without a WHERE, SQLite would take the ON for that of a join.
            let sql = format!(
                "INSERT INTO {} ({}) SELECT * FROM {staged} WHERE TRUE {}",
                table.name, table.columns, table.on_conflict
            );
            self.run(sql).await?;
        }
        self.is_copied = true;
        Ok(())
    }

    /// Without the usual time limit, since the time grows with the import.
    async fn run(&mut self, sql: String) -> Result<()> {
        self.tx.each(AssertSqlSafe(sql), |_| Ok(())).await
    }

    fn name_for(&self, table: Table) -> String {
        format!("staged_{}_{}", table.name, self.suffix)
    }
}
