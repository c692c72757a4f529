//! The icons that the launcher shows for apps.

use std::collections::HashMap;
use std::sync::Arc;

use crate::identity::audit::Audit;
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Result};
use crate::model::Icon;
use crate::store::Store;

pub(crate) struct AppIcons {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
}

impl AppIcons {
    pub async fn get(&self, app: &str) -> Result<Option<Icon>> {
        let mut conn = self.store.read().await?;
        Ok(conn.app_icon(app).await?)
    }

    /// The digest of each app's icon, by the app's name.
    pub async fn digests(&self) -> Result<HashMap<String, String>> {
        let mut conn = self.store.read().await?;
        Ok(conn.app_icon_digests().await?)
    }

    /// `None` removes the icon.
    pub async fn set(&self, admin: &Admin, app: &str, icon: Option<&Icon>) -> Result<()> {
        admin.require_super()?;
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        match icon {
            Some(icon) => tx.put_app_icon(app, icon).await?,
            None => tx.delete_app_icon(app).await?,
        }
        let event = self.audit.admin_event(admin, "app_icon_changed", None);
        tx.audit(event.detail(app)).await?;
        Ok(tx.commit().await?)
    }
}
