//! Carries a sign-in from the sign-in host to an app's host, by a code that works once, there, in
//! one browser.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::last_uses::LastUses;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::sign_in::attempt::new_session;
use crate::identity::transactions::Transactions;
use crate::identity::{Attempt, Error, Me, Result, SignedIn};
use crate::model::{Account, Clock, Digest, MINUTE, Origin, Secret, Session};
use crate::store::{Purpose, Store, Ticket, Tx};

/// How many sessions one browser keeps at one app. Each hand-over makes one, and only the newest
/// has the cookie.
const MOST_DERIVED: i64 = 32;

/// Where a hand-over code may be used, and where the browser goes afterwards.
#[derive(Serialize, Deserialize)]
pub(crate) struct Destination {
    pub app: String,
    pub origin: String,
    /// The digest of the secret that the browser keeps at that origin.
    pub browser: String,
    pub path: String,
}

/// Derives further sessions from a browser's.
pub(crate) struct Handover {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) last_uses: Arc<LastUses>,
}

impl Handover {
    pub async fn begin(&self, me: &Me, to: Destination) -> Result<Secret> {
        let session = me.browser_session()?;
        let code = Secret::generate();
        let (mut tx, account) = self.transactions.begin_as_self(me).await?;
        let ticket = Ticket {
            account: Some(account.id),
            data: (session.id, to),
            expires_at: self.clock.now() + MINUTE,
        };
        tx.save_ticket(Purpose::Handover, code.digest(), &ticket)
            .await?;
        tx.commit().await?;
        Ok(code)
    }

    /// Returns the app's own session, and the path to go on to. A code that is shown in the wrong
    /// place is spent too.
    pub async fn finish(
        &self,
        attempt: &Attempt,
        origin: &Origin,
        code: &str,
        browser: &str,
    ) -> Result<(SignedIn, String)> {
        let key = Digest::of(code);
        let mut conn = self.store.read().await?;
        let ticket = conn
            .ticket::<(Uuid, Destination)>(Purpose::Handover, key, self.clock.now())
            .await?;
        drop(conn);
        let (parent_id, destination) = ticket.ok_or(Error::StepExpired)?.data;

        let mut tx = self.store.write().await?;
        let is_first_use = tx.spend_ticket(key).await?;
        let is_at_destination = destination.app == attempt.source.app
            && destination.origin == origin.to_string()
            && destination.browser == Digest::of(browser).to_hex();
        let parent = tx.session(parent_id).await?;
        if is_first_use
            && is_at_destination
            && let Some(parent) = parent
            && !parent.revoked
            && self.last_uses.live_root(&mut tx, &parent).await?.is_some()
            && let Some(account) = tx.account(parent.account).await?
        {
            let signed_in = self.issue_derived(tx, account, &parent, attempt).await?;
            return Ok((signed_in, destination.path));
        }
        tx.commit().await?;
        Err(Error::StepExpired)
    }

    /// Another session, through another door, that rests on this browser's and ends with it.
    pub async fn derive_session(&self, me: &Me, attempt: &Attempt) -> Result<SignedIn> {
        let parent = me.browser_session()?;
        let (tx, account) = self.transactions.begin_as_self(me).await?;
        self.issue_derived(tx, account, parent, attempt).await
    }

    async fn issue_derived(
        &self,
        mut tx: Tx<'_>,
        account: Account,
        parent: &Session,
        attempt: &Attempt,
    ) -> Result<SignedIn> {
        let mut session = new_session(self.clock.now(), &account, parent.two_factor, attempt);
        session.parent = parent.parent.or(Some(parent.id));
        // A derived session is no fresher than the sign-in that it comes from, and lasts no longer.
        session.created_at = parent.created_at;
        session.expires_at = session.expires_at.min(parent.expires_at);
        let secret = self.keyring.opaque_token();
        tx.insert_session(&session, secret.digest()).await?;
        tx.trim_family(&session, MOST_DERIVED).await?;
        tx.commit().await?;
        Ok(SignedIn {
            device: None,
            account,
            session,
            secret,
        })
    }
}
