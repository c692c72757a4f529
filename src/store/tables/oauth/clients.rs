//! The clients that are not in the config file.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::{Client, ClientKind, Conditions, Timestamp};
use crate::store::cache::{CLIENTS_CHANGED, StoredClient};
use crate::store::sql::{Row, json, values};
use crate::store::{Conn, Result, Store, Tx};

/// The `settings` column.
#[derive(Serialize, Deserialize)]
struct Settings {
    name: String,
    redirect_uris: Vec<String>,
    post_logout_redirect_uris: Vec<String>,
    backchannel_logout_uri: Option<String>,
    conditions: Conditions,
}

impl Store {
    /// Cached like credentials are. That an id is unknown is not, so a client that another process
    /// has just made is found at once.
    pub async fn client(&self, id: &str) -> Result<Option<Arc<StoredClient>>> {
        if let Some(stored) = self.cache.client(id) {
            return Ok(Some(stored));
        }
        let mark = self.cache.mark();
        // Boxed, so that the future of a warm call stays small.
        let load = Box::pin(async {
            let mut conn = self.read().await?;
            conn.client(id).await
        });
        let Some(stored) = load.await? else {
            return Ok(None);
        };
        let stored = Arc::new(stored);
        self.cache.keep_client(mark, stored.clone());
        Ok(Some(stored))
    }
}

impl Conn {
    /// Expired or not.
    pub async fn client(&mut self, id: &str) -> Result<Option<StoredClient>> {
        let sql = "SELECT * FROM clients WHERE id = $1";
        self.first(sql, values![id.replace('\0', " ")], stored_client)
            .await
    }

    /// Expired or not, in order of id.
    pub async fn clients(&mut self) -> Result<Vec<StoredClient>> {
        let sql = "SELECT * FROM clients ORDER BY id";
        self.all(sql, values![], stored_client).await
    }

    /// The conditions of all stored clients that have any: those that an admin made.
    pub async fn client_conditions(&mut self) -> Result<Vec<Conditions>> {
        let sql = "SELECT settings FROM clients WHERE kind = $1";
        let read = |row: &Row| Ok(row.json::<Settings>("settings")?.conditions);
        self.all(sql, values![ClientKind::Stored.as_str()], read)
            .await
    }

    /// Of those that have not expired.
    pub async fn count_clients(&mut self, kind: ClientKind, now: Timestamp) -> Result<i64> {
        let sql = "SELECT COUNT(*) AS n FROM clients
                   WHERE kind = $1 AND (expires_at IS NULL OR expires_at > $2)";
        self.number(sql, values![kind.as_str(), now]).await
    }
}

impl Tx<'_> {
    /// Inserts the client or replaces its row.
    pub async fn save_client(&mut self, stored: &StoredClient, now: Timestamp) -> Result<()> {
        self.changed(Some(CLIENTS_CHANGED));
        let sql = "INSERT INTO clients (id, kind, settings, secret, created_at, updated_at,
                       expires_at)
                   VALUES ($1, $2, $3, $4, $5, $5, $6)
                   ON CONFLICT (id) DO UPDATE
                   SET kind = $2, settings = $3, secret = $4, updated_at = $5, expires_at = $6";
        let client = Client::clone(&stored.client);
        let settings = Settings {
            name: client.name,
            redirect_uris: client.redirect_uris,
            post_logout_redirect_uris: client.post_logout_redirect_uris,
            backchannel_logout_uri: client.backchannel_logout_uri,
            conditions: client.conditions,
        };
        let values = values![
            client.id,
            client.kind.as_str(),
            json(&settings),
            stored.secret,
            now,
            stored.expires_at
        ];
        self.execute(sql, values).await?;
        Ok(())
    }

    pub async fn set_client_secret(&mut self, id: &str, sealed: &str) -> Result<()> {
        self.changed(Some(CLIENTS_CHANGED));
        let sql = "UPDATE clients SET secret = $2 WHERE id = $1";
        self.execute(sql, values![id, sealed]).await?;
        Ok(())
    }

    /// Keeps a client that would expire until at least then.
    pub async fn extend_client(&mut self, id: &str, until: Timestamp) -> Result<()> {
        let sql = "UPDATE clients SET expires_at = $2 WHERE id = $1 AND expires_at < $2";
        let extended = self.execute(sql, values![id, until]).await?;
        if extended > 0 {
            self.changed(Some(CLIENTS_CHANGED));
        }
        Ok(())
    }

    /// Also revokes its grants and voids its codes.
    pub async fn delete_client(&mut self, id: &str) -> Result<()> {
        self.changed(Some(CLIENTS_CHANGED));
        let sql = "DELETE FROM clients WHERE id = $1";
        self.execute(sql, values![id]).await?;
        self.revoke_grants_of_client(id).await
    }

    /// For a change of the secret key, under which all of their tokens are sealed.
    pub async fn revoke_all_grants(&mut self) -> Result<()> {
        self.changed(None);
        let sql = "UPDATE sessions SET revoked = TRUE WHERE client_id IS NOT NULL";
        self.execute(sql, values![]).await?;
        Ok(())
    }

    /// For an id that has stopped meaning the client that they were made for. Nobody is told.
    pub async fn revoke_grants_of_client(&mut self, id: &str) -> Result<()> {
        let sql = "UPDATE sessions SET revoked = TRUE WHERE client_id = $1 AND NOT revoked";
        let revoked = self.execute(sql, values![id]).await?;
        if revoked > 0 {
            self.changed(None);
        }
        let sql = "DELETE FROM logout_notices WHERE client_id = $1";
        self.execute(sql, values![id]).await?;
        self.void_codes_of_client(id).await
    }
}

fn stored_client(row: &Row) -> Result<StoredClient> {
    let settings: Settings = row.json("settings")?;
    let secret: Option<String> = row.optional("secret")?;
    let client = Client {
        id: row.get("id")?,
        kind: row.parse("kind")?,
        name: settings.name,
        has_secret: secret.is_some(),
        redirect_uris: settings.redirect_uris,
        post_logout_redirect_uris: settings.post_logout_redirect_uris,
        backchannel_logout_uri: settings.backchannel_logout_uri,
        conditions: settings.conditions,
    };
    Ok(StoredClient {
        client: Arc::new(client),
        secret,
        expires_at: row.optional("expires_at")?,
    })
}
