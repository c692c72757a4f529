//! The passkeys that accounts have registered.

use uuid::Uuid;

use crate::model::Passkey;
use crate::store::sql::{Row, values};
use crate::store::{Conn, Result, Tx};

impl Conn {
    pub async fn passkeys_of(&mut self, account: Uuid) -> Result<Vec<Passkey>> {
        let sql = "SELECT * FROM passkeys WHERE account_id = $1 ORDER BY created_at";
        self.all(sql, values![account], passkey).await
    }

    pub async fn count_passkeys_away_from(&mut self, host: &str) -> Result<i64> {
        let sql = "SELECT COUNT(*) AS n FROM passkeys WHERE host <> $1";
        self.number(sql, values![host]).await
    }

    pub async fn passkey_by_credential(&mut self, credential_id: &str) -> Result<Option<Passkey>> {
        let sql = "SELECT * FROM passkeys WHERE credential_id = $1";
        self.first(sql, values![credential_id], passkey).await
    }
}

impl Tx<'_> {
    /// Inserts the passkey or replaces its row.
    pub async fn save_passkey(&mut self, passkey: &Passkey) -> Result<()> {
        let sql = "INSERT INTO passkeys (id, account_id, credential_id, host, name, data,
                       created_at, last_used_at)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
                   ON CONFLICT (id) DO UPDATE SET name = $5, data = $6, last_used_at = $8";
        let values = values![
            passkey.id,
            passkey.account,
            passkey.credential_id,
            passkey.host,
            passkey.name,
            passkey.data,
            passkey.created_at,
            passkey.last_used_at
        ];
        self.execute(sql, values).await?;
        Ok(())
    }

    /// Deletes that passkey of the account or, without an id, all of them. Returns whether there
    /// was any.
    pub async fn delete_passkeys(&mut self, account: Uuid, id: Option<Uuid>) -> Result<bool> {
        let sql = "DELETE FROM passkeys WHERE account_id = $1 AND ($2 IS NULL OR id = $2)";
        let deleted = self.execute(sql, values![account, id]).await?;
        Ok(deleted > 0)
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
