//! Guest links, stored by the digest of their secret. To revoke a link is to delete it.

use uuid::Uuid;

use crate::model::{Digest, GuestLink, TickLevel, Timestamp};
use crate::store::cache::GUEST_LINKS_CHANGED;
use crate::store::sql::{Row, values};
use crate::store::{Conn, Result, Tx};

impl Conn {
    pub async fn guest_link(&mut self, id: Uuid) -> Result<Option<GuestLink>> {
        let sql = "SELECT * FROM guest_links WHERE id = $1";
        self.first(sql, values![id], link).await
    }

    pub async fn guest_link_by_secret(&mut self, secret: Digest) -> Result<Option<GuestLink>> {
        let sql = "SELECT * FROM guest_links WHERE secret_hash = $1";
        self.first(sql, values![secret], link).await
    }

    /// Those that have not expired, newest first.
    pub async fn guest_links_of_app(
        &mut self,
        app: &str,
        now: Timestamp,
    ) -> Result<Vec<GuestLink>> {
        let sql = "SELECT * FROM guest_links WHERE app = $1 AND expires_at > $2
            ORDER BY created_at DESC, id";
        self.all(sql, values![app, now], link).await
    }
}

impl Tx<'_> {
    pub async fn insert_guest_link(&mut self, link: &GuestLink, secret: Digest) -> Result<()> {
        let sql = "INSERT INTO guest_links (id, secret_hash, app, host, label, path, may_write,
                maker_id, created_at, expires_at)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)";
        let values = values![
            link.id,
            secret,
            link.app,
            link.host,
            link.label,
            link.path,
            link.write,
            link.maker,
            link.created_at,
            link.expires_at,
        ];
        self.execute(sql, values).await?;
        Ok(())
    }

    pub async fn note_guest_link_use(&mut self, id: Uuid, at: Timestamp) -> Result<()> {
        let sql = "UPDATE guest_links SET last_used_at = $2 WHERE id = $1";
        self.execute(sql, values![id, at]).await?;
        Ok(())
    }

    pub async fn delete_guest_link(&mut self, id: Uuid) -> Result<()> {
        self.changed(Some(GUEST_LINKS_CHANGED));
        let sql = "DELETE FROM guest_links WHERE id = $1";
        self.execute(sql, values![id]).await?;
        Ok(())
    }

    pub async fn delete_guest_links_of_app(&mut self, app: &str) -> Result<()> {
        self.changed(Some(GUEST_LINKS_CHANGED));
        let sql = "DELETE FROM guest_links WHERE app = $1";
        self.execute(sql, values![app]).await?;
        Ok(())
    }

    /// Ends the links whose makers the ticks now keep out, so that no later tick revives them.
    pub async fn delete_guest_links_of_unticked(&mut self) -> Result<()> {
        let sql = "SELECT DISTINCT maker_id, app FROM guest_links WHERE maker_id IS NOT NULL";
        let read = |row: &Row| Ok((row.get::<Uuid>("maker_id")?, row.get::<String>("app")?));
        for (id, app) in self.all(sql, values![], read).await? {
            let Some(maker) = self.account(id).await? else {
                continue;
            };
            let ticks = self.ticks_of(&maker).await?;
            if ticks.level(&app) == TickLevel::Closed {
                self.changed(Some(id));
                let sql = "DELETE FROM guest_links WHERE maker_id = $1 AND app = $2";
                self.execute(sql, values![id, app]).await?;
            }
        }
        Ok(())
    }

    pub async fn delete_guest_links_made_by(&mut self, maker: Uuid) -> Result<()> {
        self.changed(Some(maker));
        let sql = "DELETE FROM guest_links WHERE maker_id = $1";
        self.execute(sql, values![maker]).await?;
        Ok(())
    }
}

fn link(row: &Row) -> Result<GuestLink> {
    Ok(GuestLink {
        id: row.get("id")?,
        app: row.get("app")?,
        host: row.optional("host")?,
        label: row.get("label")?,
        path: row.get("path")?,
        write: row.get("may_write")?,
        maker: row.optional("maker_id")?,
        created_at: row.get("created_at")?,
        expires_at: row.get("expires_at")?,
        last_used_at: row.optional("last_used_at")?,
    })
}
