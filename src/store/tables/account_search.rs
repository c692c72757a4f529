//! Pages of accounts, with or without a search. No index can find a text in the middle of a name,
//! so a search looks at every account. It does so only once, for both the page and the total.

use uuid::Uuid;

use super::accounts::account;
use crate::model::{Account, Paged, Paging, name_key};
use crate::store::sql::{Filter, values};
use crate::store::{Conn, Result};

const NEWEST_FIRST: &str = "created_at DESC, id DESC";

/// The indexes `accounts_by_age` and `accounts_by_organization` hold this very expression, so only
/// the rows that match are read.
const SQLITE_MATCH: &str = "instr(\
    username_key || char(10) || ifnull(email_key, '') || char(10) || ifnull(full_name_key, ''), \
    ?) > 0";

const POSTGRES_MATCH: &str = "username_key LIKE ? ESCAPE '!' OR email_key LIKE ? ESCAPE '!'
    OR full_name_key LIKE ? ESCAPE '!'";

#[derive(Default)]
pub(crate) struct AccountFilter {
    /// A part of the username, email or full name.
    pub search: Option<String>,
    pub organization: Option<Uuid>,
}

impl Conn {
    /// Newest first.
    pub async fn accounts(
        &mut self,
        filter: AccountFilter,
        paging: Paging,
    ) -> Result<Paged<Account>> {
        let from = Filter::on("accounts").and("organization_id = ?", filter.organization);
        let Some(search) = filter.search else {
            return self.paged(from, NEWEST_FIRST, paging, account).await;
        };
        // No stored name holds a line break. SQLite's index has a line feed between the names,
        // which must not be found, and PostgreSQL cannot compare with a NUL.
        let wanted = name_key(&search).replace(['\n', '\0'], "\r");
        let matching = match self {
            Self::Sqlite(_) => from.and(SQLITE_MATCH, Some(wanted)),
            Self::Postgres(_) => from.and(POSTGRES_MATCH, Some(contains_pattern(&wanted))),
        };
        self.search_accounts(matching, paging).await
    }

    async fn search_accounts(&mut self, from: Filter, paging: Paging) -> Result<Paged<Account>> {
        let items = self.page(&from, NEWEST_FIRST, paging, account).await?;

        let on_page = items.len() as i64;
        let total = match items.last() {
            None if paging.offset() == 0 => 0,
            None => self.count_rows(&from).await?,
            Some(_) if on_page < paging.size => paging.offset() + on_page,
            Some(last) => {
                let on_later_pages = self.count_rows(&listed_after(from, last)).await?;
                paging.offset() + on_page + on_later_pages
            }
        };
        Ok(Paged {
            items,
            total,
            paging,
        })
    }
}

fn listed_after(mut from: Filter, last: &Account) -> Filter {
    let next = from.values.len() + 1;
    from.sql += &format!(" AND (created_at, id) < (${next}, ${})", next + 1);
    from.values.extend(values![last.created_at, last.id]);
    from
}

/// A `LIKE` pattern that finds the text anywhere, with `!` as its escape.
fn contains_pattern(text: &str) -> String {
    let escaped = text
        .replace('!', "!!")
        .replace('%', "!%")
        .replace('_', "!_");
    format!("%{escaped}%")
}

#[cfg(test)]
mod tests {
    use sqlx::AssertSqlSafe;

    use super::*;
    use crate::config::{Config, Sources};
    use crate::store::{FORMAT, Store};

    #[tokio::test]
    async fn sqlite_takes_the_names_from_an_index_and_not_from_each_row() {
        let mut config = Config::load(Sources::default()).unwrap();
        config.in_memory = true;
        let (store, _) = Store::connect(&config).await.unwrap();
        store.migrate(&config, FORMAT).await.unwrap();
        let mut conn = store.read().await.unwrap();

        for organization in [None, Some(Uuid::nil())] {
            let from = Filter::on("accounts")
                .and("organization_id = ?", organization)
                .and(SQLITE_MATCH, Some("bob"));
            let sql = format!("EXPLAIN SELECT * FROM {} ORDER BY {NEWEST_FIRST}", from.sql);
            let program: Vec<String> = conn
                .all(AssertSqlSafe(sql), from.values, |row| row.get("opcode"))
                .await
                .unwrap();
            let has = |opcode: &str| program.iter().any(|step| step == opcode);
            assert!(has("DeferredSeek") && !has("Concat"), "{program:?}");
        }
    }
}
