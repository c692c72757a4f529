//! The apps that are not in the config file.

use uuid::Uuid;

use crate::config::AppSettings;
use crate::model::{Timestamp, app_of_scope};
use crate::store::sql::{Row, json, values};
use crate::store::{Conn, Result, Setting, Tx};

/// The format that added the table.
const SINCE_FORMAT: i64 = 5;

pub(crate) struct AppRow {
    pub name: String,
    /// The values of `request_headers` are null.
    pub settings: AppSettings,
    /// The whole of `request_headers` in JSON, sealed.
    pub secrets: Option<String>,
}

impl Conn {
    /// Oldest first.
    pub async fn apps(&mut self) -> Result<Vec<AppRow>> {
        let sql = "SELECT * FROM apps ORDER BY number";
        self.all(sql, values![], app_row).await
    }

    /// False in a store that is yet to be migrated.
    pub async fn can_hold_apps(&mut self) -> Result<bool> {
        Ok(self.format().await? >= SINCE_FORMAT)
    }
}

impl Tx<'_> {
    /// Inserts the app, or replaces its settings.
    pub async fn save_app(&mut self, app: &AppRow, now: Timestamp) -> Result<()> {
        self.changed(None);
        let sql = "SELECT COALESCE(MAX(number), 0) + 1 AS n FROM apps";
        let number = self.number(sql, values![]).await?;
        let sql = "INSERT INTO apps (name, number, settings, secrets, created_at, updated_at)
                   VALUES ($1, $2, $3, $4, $5, $5)
                   ON CONFLICT (name) DO UPDATE SET settings = $3, secrets = $4, updated_at = $5";
        let values = values![app.name, number, json(&app.settings), app.secrets, now];
        self.execute(sql, values).await?;
        Ok(())
    }

    pub async fn set_app_secrets(&mut self, name: &str, sealed: &str) -> Result<()> {
        let sql = "UPDATE apps SET secrets = $2 WHERE name = $1";
        self.execute(sql, values![name, sealed]).await?;
        Ok(())
    }

    pub async fn delete_app(&mut self, name: &str) -> Result<()> {
        self.changed(None);
        let sql = "DELETE FROM apps WHERE name = $1";
        self.execute(sql, values![name]).await?;
        Ok(())
    }

    /// Ends the sessions and guest links under the app's name, and switches its sign-in on. Spares
    /// the session `except`, and its parent.
    pub async fn close_app(&mut self, name: &str, except: Option<Uuid>) -> Result<()> {
        self.revoke_sessions_at(name, except).await?;
        self.delete_guest_links_of_app(name).await?;
        self.unset(Setting::Open(name)).await?;
        Ok(())
    }

    /// Ends all that points at the app's name, so that a namesake inherits nothing.
    pub async fn forget_app(&mut self, name: &str) -> Result<()> {
        self.changed(None);
        self.close_app(name, None).await?;
        self.close_keys_to(name).await?;
        self.delete_ticks_at(name).await?;
        self.delete_app_icon(name).await?;

        // They stay confined, to a name that no app can have.
        let sql = "UPDATE accounts SET confined_to = $2 WHERE confined_to = $1";
        self.execute(sql, values![name, "(removed app)"]).await?;
        for setting in [
            Setting::SigningKey(name),
            Setting::ConfiguredKey(name),
            Setting::Minutes(name),
        ] {
            self.unset(setting).await?;
        }
        Ok(())
    }

    /// Revokes the app's own keys, and takes its scopes from all others.
    async fn close_keys_to(&mut self, app: &str) -> Result<()> {
        let sql = "UPDATE api_keys SET revoked = TRUE WHERE app = $1";
        self.execute(sql, values![app]).await?;

        let sql = "SELECT id, scopes FROM api_keys WHERE NOT revoked AND scopes LIKE $1";
        let read = |row: &Row| Ok((row.get::<Uuid>("id")?, row.json::<Vec<String>>("scopes")?));
        let pattern = format!("%app.{app}:%");
        for (id, mut scopes) in self.all(sql, values![pattern], read).await? {
            scopes.retain(|scope| app_of_scope(scope) != Some(app));
            if scopes.is_empty() {
                // A key without scopes would have all the rights of its owner.
                let sql = "UPDATE api_keys SET revoked = TRUE WHERE id = $1";
                self.execute(sql, values![id]).await?;
            } else {
                let sql = "UPDATE api_keys SET scopes = $2 WHERE id = $1";
                self.execute(sql, values![id, json(&scopes)]).await?;
            }
        }
        Ok(())
    }
}

fn app_row(row: &Row) -> Result<AppRow> {
    Ok(AppRow {
        name: row.get("name")?,
        settings: row.json("settings")?,
        secrets: row.optional("secrets")?,
    })
}
