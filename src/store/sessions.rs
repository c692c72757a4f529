//! Sessions. A revoked one keeps its row until it would have expired.

use uuid::Uuid;

use super::sql::{Row, values};
use super::{Conn, Result, Tx};
use crate::model::{Digest, Session, Timestamp};

impl Conn {
    pub async fn session(&mut self, id: Uuid) -> Result<Option<Session>> {
        self.first("SELECT * FROM sessions WHERE id = $1", values![id], session).await
    }

    pub async fn session_by_secret(&mut self, secret: Digest) -> Result<Option<Session>> {
        self.first("SELECT * FROM sessions WHERE secret_hash = $1", values![secret], session).await
    }
}

impl Tx<'_> {
    pub async fn insert_session(&mut self, session: &Session, secret: Digest) -> Result<()> {
        let sql = "INSERT INTO sessions (id, account_id, app, kind, secret_hash, two_factor, address, user_agent,
                       created_at, last_seen_at, expires_at, revoked)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, FALSE)";
        let values = values![
            session.id,
            session.account,
            session.app,
            session.kind.as_str(),
            secret,
            session.two_factor,
            session.address,
            session.user_agent,
            session.created_at,
            session.last_seen_at,
            session.expires_at,
        ];
        self.execute(sql, values).await.map(drop)
    }

    /// Not logged as a change: a cache that misses it only asks again sooner.
    pub async fn note_session_use(&mut self, id: Uuid, at: Timestamp) -> Result<()> {
        let sql = "UPDATE sessions SET last_seen_at = $2 WHERE id = $1 AND last_seen_at < $2";
        self.execute(sql, values![id, at]).await.map(drop)
    }

    /// Returns whether the account has such a session.
    pub async fn revoke_session(&mut self, account: Uuid, id: Uuid) -> Result<bool> {
        self.changed(Some(account));
        let sql = "UPDATE sessions SET revoked = TRUE WHERE id = $1 AND account_id = $2";
        Ok(self.execute(sql, values![id, account]).await? > 0)
    }

    pub async fn revoke_sessions(&mut self, account: Uuid) -> Result<()> {
        self.changed(Some(account));
        let sql = "UPDATE sessions SET revoked = TRUE WHERE account_id = $1 AND NOT revoked";
        self.execute(sql, values![account]).await.map(drop)
    }
}

fn session(row: &Row) -> Result<Session> {
    Ok(Session {
        id: row.get("id")?,
        account: row.get("account_id")?,
        app: row.get("app")?,
        kind: row.parse("kind")?,
        two_factor: row.get("two_factor")?,
        address: row.optional("address")?,
        user_agent: row.optional("user_agent")?,
        created_at: row.get("created_at")?,
        last_seen_at: row.get("last_seen_at")?,
        expires_at: row.get("expires_at")?,
        revoked: row.get("revoked")?,
    })
}
