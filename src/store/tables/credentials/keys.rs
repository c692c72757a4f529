//! API keys, stored by the digest of their secret.

use uuid::Uuid;

use crate::model::{ApiKey, Digest, Timestamp};
use crate::store::sql::{Row, json, values};
use crate::store::{Conn, Result, Tx};

/// The most keys that are listed. Revoked ones that no list would show are removed.
const LISTED: i64 = 100;

impl Conn {
    pub async fn key(&mut self, id: Uuid) -> Result<Option<ApiKey>> {
        let sql = "SELECT * FROM api_keys WHERE id = $1";
        self.first(sql, values![id], key).await
    }

    pub async fn key_by_secret(&mut self, secret: Digest) -> Result<Option<ApiKey>> {
        let sql = "SELECT * FROM api_keys WHERE secret_hash = $1";
        self.first(sql, values![secret], key).await
    }

    /// Newest first, revoked ones last.
    pub async fn keys_of(&mut self, account: Uuid) -> Result<Vec<ApiKey>> {
        let sql = "SELECT * FROM api_keys
                   WHERE account_id = $1
                   ORDER BY revoked, created_at DESC LIMIT $2";
        self.all(sql, values![account, LISTED], key).await
    }
}

impl Tx<'_> {
    pub async fn insert_key(&mut self, key: &ApiKey, secret: Digest) -> Result<()> {
        let sql = "INSERT INTO api_keys (id, account_id, app, name, description, prefix,
                       secret_hash, scopes, two_factor, created_at, expires_at, revoked)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, FALSE)";
        let values = values![
            key.id,
            key.account,
            key.app,
            key.name,
            key.description,
            key.prefix,
            secret,
            json(&key.scopes),
            key.two_factor,
            key.created_at,
            key.expires_at,
        ];
        self.execute(sql, values).await?;
        let sql = "DELETE FROM api_keys
                   WHERE account_id = $1 AND revoked AND id NOT IN (SELECT id FROM api_keys WHERE
                       account_id = $1 ORDER BY revoked, created_at DESC LIMIT $2)";
        self.execute(sql, values![key.account, LISTED]).await?;
        Ok(())
    }

    pub async fn note_key_use(&mut self, id: Uuid, at: Timestamp) -> Result<()> {
        let sql = "UPDATE api_keys SET last_used_at = $2
                   WHERE id = $1 AND COALESCE(last_used_at, 0) < $2";
        self.execute(sql, values![id, at]).await?;
        Ok(())
    }

    pub async fn delete_key(&mut self, key: &ApiKey) -> Result<()> {
        self.changed(Some(key.account));
        let sql = "DELETE FROM api_keys WHERE id = $1";
        self.execute(sql, values![key.id]).await?;
        Ok(())
    }

    pub async fn revoke_keys(&mut self, account: Uuid) -> Result<()> {
        self.changed(Some(account));
        let sql = "UPDATE api_keys SET revoked = TRUE WHERE account_id = $1";
        self.execute(sql, values![account]).await?;
        Ok(())
    }
}

fn key(row: &Row) -> Result<ApiKey> {
    Ok(ApiKey {
        id: row.get("id")?,
        account: row.get("account_id")?,
        app: row.optional("app")?,
        name: row.get("name")?,
        description: row.optional("description")?,
        prefix: row.get("prefix")?,
        scopes: row.json("scopes")?,
        two_factor: row.get("two_factor")?,
        created_at: row.get("created_at")?,
        last_used_at: row.optional("last_used_at")?,
        expires_at: row.optional("expires_at")?,
        revoked: row.get("revoked")?,
    })
}
