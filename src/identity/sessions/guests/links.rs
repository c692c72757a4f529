//! Makes, lists and revokes guest links.

use std::sync::Arc;

use uuid::Uuid;

use crate::identity::audit::Audit;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Error, Result, names};
use crate::model::{AuditEntry, Clock, GUEST_DISPLAY_NAME, GuestLink, HOUR, Secret};
use crate::store::Store;

const MOST_HOURS: f64 = 365.0 * 24.0;
const MOST_PER_APP: usize = 200;

/// What an admin asks of a new link.
pub(crate) struct NewGuestLink {
    pub label: String,
    pub hours: f64,
    /// Without one, the link opens the whole app.
    pub path: Option<String>,
    pub write: bool,
    /// The host in the link's address. An app with a wildcard host needs one.
    pub host: Option<String>,
}

/// A link, with the username of its maker.
pub(crate) struct ListedGuestLink {
    pub link: GuestLink,
    pub made_by: Option<String>,
}

pub(crate) struct GuestLinks {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
}

impl GuestLinks {
    /// The gate has checked the path and the host against the app. The secret is returned here and
    /// never again.
    pub async fn add(
        &self,
        admin: &Admin,
        app: &str,
        new: NewGuestLink,
    ) -> Result<(GuestLink, Secret)> {
        admin.require_super()?;
        let is_in_range = new.hours > 0.0 && new.hours <= MOST_HOURS;
        if !is_in_range {
            let why = format!("A link must last more than 0 hours, and {MOST_HOURS} at most.");
            return Err(Error::invalid("hours", why));
        }
        let label = names::label("label", &new.label, 100)?;
        let now = self.clock.now();
        let link = GuestLink {
            id: Uuid::new_v4(),
            app: app.to_owned(),
            host: new.host,
            label: label.unwrap_or_else(|| GUEST_DISPLAY_NAME.into()),
            path: new.path.unwrap_or_else(|| "/".into()),
            write: new.write,
            maker: admin.account().map(|account| account.id),
            created_at: now,
            expires_at: now + HOUR.mul_f64(new.hours),
            last_used_at: None,
        };
        let secret = self.keyring.opaque_token();

        let mut tx = self.transactions.begin_as_admin(admin).await?;
        if tx.guest_links_of_app(app, now).await?.len() >= MOST_PER_APP {
            return Err(Error::Conflict(
                "This app has 200 links, which is the most. Revoke one first.",
            ));
        }
        tx.insert_guest_link(&link, secret.digest()).await?;
        let access = if link.write { "writes" } else { "reads" };
        let terms = format!(
            "{}: {access} {} until {}",
            link.label, link.path, link.expires_at
        );
        let event = self.event(admin, "guest_link_created", &link);
        tx.audit(event.detail(terms)).await?;
        tx.commit().await?;
        Ok((link, secret))
    }

    pub async fn list(&self, admin: &Admin, app: &str) -> Result<Vec<ListedGuestLink>> {
        admin.require_super()?;
        let mut conn = self.store.read().await?;
        let links = conn.guest_links_of_app(app, self.clock.now()).await?;
        let mut listed = Vec::new();
        for link in links {
            let maker = match link.maker {
                Some(id) => conn.account(id).await?,
                None => None,
            };
            let made_by = maker.map(|maker| maker.username);
            listed.push(ListedGuestLink { link, made_by });
        }
        Ok(listed)
    }

    pub async fn get(&self, admin: &Admin, app: &str, id: Uuid) -> Result<ListedGuestLink> {
        let links = self.list(admin, app).await?;
        let found = links.into_iter().find(|listed| listed.link.id == id);
        found.ok_or(Error::NotFound("link"))
    }

    pub async fn revoke(&self, admin: &Admin, app: &str, id: Uuid) -> Result<()> {
        admin.require_super()?;
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        let link = tx.guest_link(id).await?.filter(|link| link.app == app);
        let link = link.ok_or(Error::NotFound("link"))?;
        tx.delete_guest_link(id).await?;
        let event = self.event(admin, "guest_link_revoked", &link);
        tx.audit(event.detail(link.label)).await?;
        Ok(tx.commit().await?)
    }

    fn event(&self, admin: &Admin, action: &str, link: &GuestLink) -> AuditEntry {
        AuditEntry {
            username: Some(link.guest_name()),
            app: Some(link.app.clone()),
            ..self.audit.admin_event(admin, action, None)
        }
    }
}
