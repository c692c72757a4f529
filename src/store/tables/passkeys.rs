//! Passkeys.

use uuid::Uuid;

use crate::model::Passkey;
use crate::store::sql::{Row, values};
use crate::store::{Conn, Result, Tx};

impl Conn {
    pub async fn passkeys_of(&mut self, account: Uuid) -> Result<Vec<Passkey>> {
        self.all(
            "SELECT * FROM passkeys WHERE account_id = $1 ORDER BY created_at",
            values![account],
            passkey,
        )
        .await
    }

    pub async fn passkey_by_credential(&mut self, credential_id: &str) -> Result<Option<Passkey>> {
        self.first(
            "SELECT * FROM passkeys WHERE credential_id = $1",
            values![credential_id],
            passkey,
        )
        .await
    }
}

impl Tx<'_> {
    /// Inserts the passkey or replaces its row.
    pub async fn save_passkey(&mut self, it: &Passkey) -> Result<()> {
        let sql = "INSERT INTO passkeys (id, account_id, credential_id, host, name, data, created_at, last_used_at)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
                   ON CONFLICT (id) DO UPDATE SET name = $5, data = $6, last_used_at = $8";
        self.execute(
            sql,
            values![
                it.id,
                it.account,
                it.credential_id,
                it.host,
                it.name,
                it.data,
                it.created_at,
                it.last_used_at
            ],
        )
        .await
        .map(drop)
    }

    /// That one of the account's or, without an id, all. Returns whether there was any.
    pub async fn delete_passkeys(&mut self, account: Uuid, id: Option<Uuid>) -> Result<bool> {
        Ok(self
            .execute(
                "DELETE FROM passkeys WHERE account_id = $1 AND ($2 IS NULL OR id = $2)",
                values![account, id],
            )
            .await?
            > 0)
    }
}

fn passkey(row: &Row) -> Result<Passkey> {
    Ok(Passkey {
        id: row.get("id")?,
        account: row.get("account_id")?,
        credential_id: row.get("credential_id")?,
        host: row.get("host")?,
        name: row.get("name")?,
        data: row.get("data")?,
        created_at: row.get("created_at")?,
        last_used_at: row.optional("last_used_at")?,
    })
}
