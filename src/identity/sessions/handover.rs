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

impl Destination {
    fn is_reached_by(&self, attempt: &Attempt, origin: &Origin, browser: &[Secret]) -> bool {
        let is_its_secret = |secret: &Secret| secret.digest().to_hex() == self.browser;
        self.app == attempt.source.app
            && self.origin == origin.to_string()
            && browser.iter().any(is_its_secret)
    }
}

/// What came of showing a code. Each holds the path to go on to.
pub(crate) enum Arrival {
    SignedIn(Box<SignedIn>, String),
    /// This browser has just used the code. It gives no second session.
    Repeated(String),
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

    /// `browser` has the secrets that the browser keeps. A code that is shown in the wrong place is
    /// spent too.
    pub async fn finish(
        &self,
        attempt: &Attempt,
        origin: &Origin,
        code: &str,
        browser: &[Secret],
    ) -> Result<Arrival> {
        let key = Digest::of(code);
        let mut conn = self.store.read().await?;
        let ticket = conn
            .ticket::<(Uuid, Destination)>(Purpose::Handover, key, self.clock.now())
            .await?;
        drop(conn);
        let Some(ticket) = ticket else {
            return self.repeat(attempt, origin, code, browser).await;
        };
        let (parent_id, destination) = ticket.data;

        let mut tx = self.store.write().await?;
        let is_first_use = tx.spend_ticket(key).await?;
        let parent = tx.session(parent_id).await?;
        if is_first_use
            && destination.is_reached_by(attempt, origin, browser)
            && let Some(parent) = parent
            && !parent.revoked
            && self.last_uses.live_root(&mut tx, &parent).await?.is_some()
            && let Some(account) = tx.account(parent.account).await?
        {
            let receipt = Ticket {
                account: ticket.account,
                data: &destination,
                expires_at: ticket.expires_at,
            };
            tx.save_ticket(Purpose::HandedOver, receipt_key(code), &receipt)
                .await?;
            let signed_in = self
                .issue_derived(&mut tx, account, &parent, attempt)
                .await?;
            tx.commit_without_waiting().await?;
            return Ok(Arrival::SignedIn(Box::new(signed_in), destination.path));
        }
        tx.commit().await?;
        self.repeat(attempt, origin, code, browser).await
    }

    /// A code that is spent is an error, except for the browser that has just spent it.
    async fn repeat(
        &self,
        attempt: &Attempt,
        origin: &Origin,
        code: &str,
        browser: &[Secret],
    ) -> Result<Arrival> {
        let mut conn = self.store.read().await?;
        let receipt = conn
            .ticket::<Destination>(Purpose::HandedOver, receipt_key(code), self.clock.now())
            .await?;
        let destination = receipt.ok_or(Error::StepExpired)?.data;
        if !destination.is_reached_by(attempt, origin, browser) {
            return Err(Error::StepExpired);
        }
        Ok(Arrival::Repeated(destination.path))
    }

    /// Another session, through another door, that rests on this browser's and ends with it.
    pub async fn derive_session(&self, me: &Me, attempt: &Attempt) -> Result<SignedIn> {
        let parent = me.browser_session()?;
        let (mut tx, account) = self.transactions.begin_as_self(me).await?;
        let signed_in = self
            .issue_derived(&mut tx, account, parent, attempt)
            .await?;
        tx.commit_without_waiting().await?;
        Ok(signed_in)
    }

    pub(super) async fn issue_derived(
        &self,
        tx: &mut Tx<'_>,
        account: Account,
        parent: &Session,
        attempt: &Attempt,
    ) -> Result<SignedIn> {
        let mut session = new_session(self.clock.now(), &account, parent.two_factor, attempt);
        session.parent = parent.parent.or(Some(parent.id));
        session.methods = parent.methods.clone();
        // A derived session is no fresher than the sign-in that it comes from, and lasts no longer.
        session.created_at = parent.created_at;
        session.expires_at = session.expires_at.min(parent.expires_at);
        let secret = self.keyring.opaque_token();
        tx.insert_session(&session, secret.digest()).await?;
        tx.trim_family(&session, MOST_DERIVED).await?;
        Ok(SignedIn {
            device: None,
            account,
            session,
            secret,
        })
    }
}

/// The prefix is not UTF-8, so no token that a client sends can have this digest.
fn receipt_key(code: &str) -> Digest {
    Digest::of([&[0xFE], code.as_bytes()].concat())
}
