//! Trades a link for a cookie, and turns the cookie into its guest, from memory when it can.
//!
//! The cookie holds a tag of the link's id and not its secret, so only an opening, which is
//! audited, gives one.

use std::sync::Arc;

use uuid::Uuid;

use super::openings::Openings;
use crate::identity::audit::Audit;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Guest, Result};
use crate::model::{ApiKey, AuditEntry, Caller, Clock, GuestLink, Proof, Role, Secret, Source};
use crate::store::{Conn, Store};

pub(crate) struct Guests {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) openings: Openings,
}

impl Guests {
    /// The guest whose link has this secret. An invented secret costs no query.
    pub async fn by_secret(&self, secret: &Secret) -> Result<Option<Arc<Guest>>> {
        if !self.keyring.is_opaque_token(secret.expose()) {
            return Ok(None);
        }
        let mut conn = self.store.read().await?;
        let link = conn.guest_link_by_secret(secret.digest()).await?;
        drop(conn);
        match link {
            Some(link) => self.by_id(link.id).await,
            None => Ok(None),
        }
    }

    /// The guest that a cookie stands for. An invented cookie costs no query.
    pub async fn by_cookie(&self, link: Uuid, value: &str) -> Result<Option<Arc<Guest>>> {
        let is_genuine = match self.store.cache.guest(link) {
            Some(Some(guest)) => guest.cookie == value.into(),
            Some(None) => false,
            None => self.is_own_cookie(link, value),
        };
        if !is_genuine {
            return Ok(None);
        }
        self.by_id(link).await
    }

    /// Whether this install gave the cookie out, though its link may have ended since.
    pub fn is_own_cookie(&self, link: Uuid, value: &str) -> bool {
        self.cookie_of(link) == value.into()
    }

    /// `None` once the link has ended.
    pub async fn by_id(&self, link: Uuid) -> Result<Option<Arc<Guest>>> {
        let cache = &self.store.cache;
        let guest = match cache.guest(link) {
            Some(known) => known,
            None => {
                let mark = cache.mark();
                let found = self.read(link).await?;
                cache.keep_guest(link, mark, found.clone());
                found
            }
        };
        Ok(guest.filter(|guest| self.is_live(guest)))
    }

    /// Notes in the audit trail that a browser has opened the link.
    pub async fn record_opening(&self, link: &GuestLink, source: &Source) -> Result<()> {
        let now = self.clock.now();
        if !self.openings.take_entry(link.id, source.address, now) {
            return Ok(());
        }
        let event = AuditEntry {
            username: Some(link.guest_name()),
            ..self.audit.event("guest_link_used", None, source)
        };
        let mut tx = self.store.write().await?;
        tx.note_guest_link_use(link.id, now).await?;
        tx.audit(event.detail(&link.label)).await?;
        Ok(tx.commit().await?)
    }

    fn is_live(&self, guest: &Guest) -> bool {
        let now = self.clock.now();
        let could_make_it =
            |maker: &Caller| maker.account.is_usable(now) && maker.account.role == Role::SuperAdmin;
        now < guest.link.expires_at && guest.maker.as_ref().is_none_or(could_make_it)
    }

    async fn read(&self, id: Uuid) -> Result<Option<Arc<Guest>>> {
        self.store.metrics.lookups.inc();
        let mut conn = self.store.read().await?;
        let Some(link) = conn.guest_link(id).await? else {
            return Ok(None);
        };
        let maker = read_maker(&mut conn, &link).await?;
        if link.maker.is_some() && maker.is_none() {
            return Ok(None);
        }
        Ok(Some(Arc::new(Guest {
            cookie: self.cookie_of(id),
            statements: Default::default(),
            link,
            maker,
        })))
    }

    fn cookie_of(&self, link: Uuid) -> Secret {
        self.keyring.mac("guest", &link.to_string())
    }
}

/// The maker as rules see them. To them the link is a key that passed no second factor.
async fn read_maker(conn: &mut Conn, link: &GuestLink) -> Result<Option<Caller>> {
    let Some(id) = link.maker else {
        return Ok(None);
    };
    let Some(account) = conn.account(id).await? else {
        return Ok(None);
    };

    let key = ApiKey {
        id: link.id,
        account: id,
        app: Some(link.app.clone()),
        name: link.label.clone(),
        description: None,
        prefix: String::new(),
        scopes: Vec::new(),
        two_factor: false,
        created_at: link.created_at,
        last_used_at: None,
        expires_at: Some(link.expires_at),
        revoked: false,
    };
    let maker = conn.caller(account, Proof::Key(key)).await?;
    Ok(Some(maker))
}
