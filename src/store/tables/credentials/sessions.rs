//! Sessions. A revoked session keeps its row until it would have expired.

use std::collections::HashSet;
use std::time::Duration;

use uuid::Uuid;

use crate::model::{Digest, Session, SessionKind, Timestamp};
use crate::store::sql::{Row, json, values};
use crate::store::{Conn, Result, Tx};

impl Conn {
    pub async fn session(&mut self, id: Uuid) -> Result<Option<Session>> {
        let sql = "SELECT * FROM sessions WHERE id = $1";
        self.first(sql, values![id], session).await
    }

    pub async fn session_by_secret(&mut self, secret: Digest) -> Result<Option<Session>> {
        let sql = "SELECT * FROM sessions WHERE secret_hash = $1";
        self.first(sql, values![secret], session).await
    }

    /// Of the sessions that are neither revoked nor expired.
    pub async fn session_ids_of(&mut self, account: Uuid, now: Timestamp) -> Result<Vec<Uuid>> {
        let sql = "SELECT id FROM sessions
                   WHERE account_id = $1 AND NOT revoked AND expires_at > $2";
        self.all(sql, values![account, now], |row| row.get("id"))
            .await
    }

    /// The live sessions whose parent is live too, newest first.
    pub async fn sessions_of(
        &mut self,
        account: Uuid,
        now: Timestamp,
        idle_limit: Duration,
    ) -> Result<Vec<Session>> {
        let sql = "SELECT * FROM sessions WHERE account_id = $1 AND NOT revoked AND expires_at > $2
                   ORDER BY created_at DESC LIMIT 1000";
        let sessions = self.all(sql, values![account, now], session).await?;
        let live: HashSet<Uuid> = sessions
            .iter()
            .filter(|session| session.is_live(now, idle_limit))
            .map(|session| session.id)
            .collect();
        let is_usable = |session: &Session| {
            live.contains(&session.id) && live.contains(&session.parent.unwrap_or(session.id))
        };
        Ok(sessions.into_iter().filter(is_usable).collect())
    }
}

impl Tx<'_> {
    pub async fn insert_session(&mut self, session: &Session, secret: Digest) -> Result<()> {
        let sql = "INSERT INTO sessions (id, account_id, app, kind, secret_hash, two_factor,
                       address, user_agent, created_at, last_seen_at, expires_at, revoked,
                       parent_id, generation, rotations, host, methods, client_id,
                       delegation)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, FALSE, $12, 0, '[]', $13,
                       $14, $15, $16)";
        let delegation = session.delegation.as_deref();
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
            session.parent,
            session.host,
            json(&session.methods),
            delegation.map(|delegation| &delegation.client),
            delegation.map(json),
        ];
        self.execute(sql, values).await?;
        Ok(())
    }

    /// Not logged as a change: a cache that misses it only asks again sooner.
    pub async fn note_session_use(&mut self, id: Uuid, at: Timestamp) -> Result<()> {
        let sql = "UPDATE sessions SET last_seen_at = $2 WHERE id = $1 AND last_seen_at < $2";
        self.execute(sql, values![id, at]).await?;
        Ok(())
    }

    pub async fn save_renewal(&mut self, session: &Session) -> Result<()> {
        self.changed(Some(session.account));
        let sql = "UPDATE sessions SET generation = $2, rotations = $3, expires_at = $4,
                       last_seen_at = $5, two_factor = $6, methods = $7 WHERE id = $1";
        let rotations = json(&session.rotations);
        let values = values![
            session.id,
            session.generation,
            rotations,
            session.expires_at,
            session.last_seen_at,
            session.two_factor,
            json(&session.methods)
        ];
        self.execute(sql, values).await?;
        Ok(())
    }

    /// Also revokes the session's parent, and that parent's other children.
    pub async fn revoke_session(&mut self, session: &Session) -> Result<()> {
        let root = session.parent.unwrap_or(session.id);
        self.queue_logouts_of_family(session.account, root).await?;
        self.changed(Some(session.account));
        let sql = "UPDATE sessions SET revoked = TRUE
                   WHERE account_id = $1 AND (id = $2 OR parent_id = $2)";
        let values = values![session.account, root];
        self.execute(sql, values).await?;
        Ok(())
    }

    /// Revokes a client's grant alone, and not the sign-in that it rests on.
    pub async fn revoke_grant(&mut self, grant: &Session) -> Result<()> {
        self.queue_logout_of_grant(grant).await?;
        self.changed(Some(grant.account));
        let sql = "UPDATE sessions SET revoked = TRUE WHERE id = $1";
        self.execute(sql, values![grant.id]).await?;
        Ok(())
    }

    /// Makes the session, and all that end with it, children of `root`.
    pub async fn move_family(&mut self, session: &Session, root: Uuid) -> Result<()> {
        self.changed(Some(session.account));
        let sql = "UPDATE sessions SET parent_id = $3
                   WHERE account_id = $1 AND (id = $2 OR parent_id = $2)";
        let values = values![session.account, session.parent.unwrap_or(session.id), root];
        self.execute(sql, values).await?;
        Ok(())
    }

    /// Of the sessions that share the new session's parent, app and host, keeps it and those that
    /// were used last: `most` in all.
    pub async fn trim_family(&mut self, new: &Session, most: i64) -> Result<()> {
        let sql = "DELETE FROM sessions
                   WHERE account_id = $1 AND parent_id = $2 AND app = $3 AND id <> $4
                       AND COALESCE(host, '') = $6 AND id NOT
                       IN (SELECT id FROM sessions WHERE account_id = $1 AND parent_id = $2
                       AND app = $3 AND id <> $4 AND COALESCE(host, '') = $6
                       ORDER BY last_seen_at DESC LIMIT $5)";
        let host = new.host.clone().unwrap_or_default();
        let values = values![new.account, new.parent, new.app, new.id, most - 1, host];
        let deleted = self.execute(sql, values).await?;
        if deleted > 0 {
            self.changed(Some(new.account));
        }
        Ok(())
    }

    /// Of the account's grants to this client, keeps the new one and those that were used last:
    /// `most` in all. Ended ones go first.
    pub async fn trim_grants(&mut self, new: &Session, client: &str, most: i64) -> Result<()> {
        let sql = "DELETE FROM sessions
                   WHERE account_id = $1 AND client_id = $2 AND id <> $3 AND id NOT IN
                       (SELECT id FROM sessions
                        WHERE account_id = $1 AND client_id = $2 AND id <> $3
                        ORDER BY revoked, last_seen_at DESC LIMIT $4)";
        let values = values![new.account, client, new.id, most - 1];
        let deleted = self.execute(sql, values).await?;
        if deleted > 0 {
            self.changed(Some(new.account));
        }
        Ok(())
    }

    /// Those that rest on a browser's session end with it, whatever their own rows say.
    pub async fn shorten_browser_sessions(&mut self, lifetime: Duration) -> Result<()> {
        let sql = "UPDATE sessions SET expires_at = created_at + $2
                   WHERE kind = $1 AND expires_at > created_at + $2";
        let millis = i64::try_from(lifetime.as_millis()).unwrap_or(i64::MAX);
        let values = values![SessionKind::Browser.as_str(), millis];
        let shortened = self.execute(sql, values).await?;
        if shortened > 0 {
            self.changed(None);
        }
        Ok(())
    }

    pub async fn revoke_idle_browser_sessions(&mut self, unused_since: Timestamp) -> Result<()> {
        self.changed(None);
        let sql = "UPDATE sessions SET revoked = TRUE
                   WHERE kind = $1 AND NOT revoked AND last_seen_at <= $2";
        let values = values![SessionKind::Browser.as_str(), unused_since];
        self.execute(sql, values).await?;
        Ok(())
    }

    /// Spares the session `except`, and its parent.
    pub async fn revoke_sessions_at(&mut self, app: &str, except: Option<Uuid>) -> Result<()> {
        let except = except.unwrap_or_default();
        self.queue_logouts_at(app, except).await?;
        self.changed(None);
        let sql = "UPDATE sessions SET revoked = TRUE
                   WHERE app = $1 AND NOT revoked AND id <> $2 AND id NOT IN
                       (SELECT parent_id FROM sessions WHERE id = $2 AND parent_id IS NOT NULL)";
        self.execute(sql, values![app, except]).await?;
        Ok(())
    }

    /// Spares the session `except`, and its parent.
    pub async fn revoke_sessions(&mut self, account: Uuid, except: Option<Uuid>) -> Result<()> {
        self.queue_logouts_of_account(account).await?;
        self.changed(Some(account));
        let sql = "UPDATE sessions SET revoked = TRUE
                   WHERE account_id = $1 AND NOT revoked AND id <> $2 AND id NOT IN
                       (SELECT parent_id FROM sessions WHERE id = $2 AND parent_id IS NOT NULL)";
        self.execute(sql, values![account, except.unwrap_or_default()])
            .await?;
        Ok(())
    }
}

pub(in crate::store::tables) fn session(row: &Row) -> Result<Session> {
    Ok(Session {
        id: row.get("id")?,
        account: row.get("account_id")?,
        app: row.get("app")?,
        host: row.optional("host")?,
        kind: row.parse("kind")?,
        two_factor: row.get("two_factor")?,
        address: row.optional("address")?,
        user_agent: row.optional("user_agent")?,
        created_at: row.get("created_at")?,
        last_seen_at: row.get("last_seen_at")?,
        expires_at: row.get("expires_at")?,
        revoked: row.get("revoked")?,
        parent: row.optional("parent_id")?,
        generation: row.get("generation")?,
        rotations: row.json("rotations")?,
        methods: row.optional_json("methods")?.unwrap_or_default(),
        delegation: row.optional_json("delegation")?,
    })
}
