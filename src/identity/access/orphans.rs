//! Ticks whose app is gone. An app that is renamed in the config file leaves them behind, and is
//! open to everyone under its new name.

use super::ticks::TickAdministration;
use crate::config::Config;
use crate::identity::{Admin, Error, Result};
use crate::model::{AuditEntry, Tick, TickSubject};
use crate::store::{self, Conn, Store};

pub(crate) struct OrphanedTick {
    pub tick: Tick,
    /// That of the group or the account.
    pub name: Option<String>,
}

impl TickAdministration {
    /// `config` must include the stored apps, here and below.
    pub async fn orphaned(&self, admin: &Admin, config: &Config) -> Result<Vec<OrphanedTick>> {
        admin.require_super()?;
        let mut conn = self.store.read().await?;
        let mut orphans = Vec::new();
        for app in missing_apps(&mut conn, config).await? {
            for tick in conn.all_ticks_at(&app).await? {
                let name = match &tick.subject {
                    TickSubject::Everyone => None,
                    TickSubject::Group(name) => Some(name.clone()),
                    TickSubject::Account(id) => conn.account(*id).await?.map(|it| it.username),
                };
                orphans.push(OrphanedTick { tick, name });
            }
        }
        Ok(orphans)
    }

    pub async fn clear_orphaned(&self, admin: &Admin, config: &Config, app: &str) -> Result<()> {
        admin.require_super()?;
        if config.knows_app(app) {
            return Err(Error::Impossible(
                "That app exists, and without its ticks it would be open to everyone. \
                 `doorward access unset` removes them one by one.",
            ));
        }
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        if tx.all_ticks_at(app).await?.is_empty() {
            return Err(Error::Impossible("No tick names that app."));
        }
        tx.delete_ticks_at(app).await?;
        let event = AuditEntry {
            app: Some(app.to_owned()),
            ..self.audit.admin_event(admin, "access_changed", None)
        };
        tx.audit(event.detail("orphaned ticks removed".to_owned()))
            .await?;
        Ok(tx.commit().await?)
    }

    pub async fn orphan_warnings(&self, config: &Config) -> Result<Vec<String>> {
        Ok(warnings(&self.store, config).await?)
    }
}

/// A line for each app that has ticks and does not exist.
pub(in crate::identity) async fn warnings(
    store: &Store,
    config: &Config,
) -> std::result::Result<Vec<String>, store::Error> {
    let mut conn = store.read().await?;
    // Ticks came with the same format as stored apps.
    if !conn.can_hold_apps().await? {
        return Ok(Vec::new());
    }
    let describe = |app: &String| {
        format!(
            "there are ticks for the app {app:?}, which does not exist. If it was renamed, they \
             no longer keep anyone out: set them again under the new name. `doorward access list \
             --orphaned` shows them, and `doorward access clear {app}` removes them"
        )
    };
    let apps = missing_apps(&mut conn, config).await?;
    Ok(apps.iter().map(describe).collect())
}

async fn missing_apps(
    conn: &mut Conn,
    config: &Config,
) -> std::result::Result<Vec<String>, store::Error> {
    let mut apps = conn.ticked_apps().await?;
    apps.retain(|app| !config.knows_app(app));
    Ok(apps)
}
