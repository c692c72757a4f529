//! Listing and ending sessions: one's own, or an account's for an admin.

use std::sync::Arc;

use uuid::Uuid;

use super::last_uses::LastUses;
use crate::identity::accounts::writer::{AccountWriter, Revoke};
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Error, Me, Result, SignedIn};
use crate::model::{Account, Clock, Session};
use crate::store::{Store, Tx};

/// Lists and ends an account's sessions.
pub(crate) struct Sessions {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
    pub(in crate::identity) last_uses: Arc<LastUses>,
}

impl Sessions {
    pub async fn list(&self, me: &Me) -> Result<Vec<Session>> {
        self.live_sessions(me.account().id).await
    }

    pub async fn list_for(&self, admin: &Admin, account: &Account) -> Result<Vec<Session>> {
        admin.require_reach(account.organization)?;
        admin.require_above(account.role)?;
        self.live_sessions(account.id).await
    }

    async fn live_sessions(&self, account: Uuid) -> Result<Vec<Session>> {
        self.last_uses.save().await?;
        let mut conn = self.store.read().await?;
        let now = self.clock.now();
        let idle_limit = self.last_uses.idle_limit;
        Ok(conn.sessions_of(account, now, idle_limit).await?)
    }

    pub async fn sign_out(&self, me: &Me) -> Result<()> {
        let id = me.session().ok_or(Error::BadCredential)?;
        self.end(me, id).await
    }

    /// For a sign-out that finds no session. It may be the second of a double click, and must not
    /// return while another node still allows what the first has ended.
    pub async fn sign_out_again(&self) {
        // The cookie must go even while the store is down.
        let _ = self.store.wait_for_earlier_changes().await;
    }

    /// A client's grant ends alone. Any other session takes its whole sign-in with it.
    pub async fn end(&self, me: &Me, id: Uuid) -> Result<()> {
        let mut tx = self.store.write().await?;
        let action = revoke(&mut tx, me.account().id, id).await?;
        self.transactions
            .commit_as(tx, me, action, me.account())
            .await
    }

    /// Like [`Self::end`], for an admin.
    pub async fn end_for(&self, admin: &Admin, account: Uuid, id: Uuid) -> Result<()> {
        let (mut tx, account) = self.transactions.begin_on_account(admin, account).await?;
        let action = revoke(&mut tx, account.id, id).await?;
        self.transactions
            .commit_for(tx, admin, action, &account)
            .await
    }

    /// For a browser that signs in while it holds a session. Signing out must end that one and its
    /// apps' too.
    pub async fn replace(&self, former: &Me, new: &SignedIn) -> Result<()> {
        if former.session() == Some(new.session.id) {
            return Ok(());
        }
        let mut tx = self.store.write().await?;
        if former.account().id == new.account.id {
            tx.move_family(former.browser_session()?, new.session.id)
                .await?;
        } else {
            let id = former.session().ok_or(Error::BadCredential)?;
            let action = revoke(&mut tx, former.account().id, id).await?;
            let audit = &self.transactions.audit;
            let event = audit.event(action, Some(former.account()), &former.source);
            tx.audit(event).await?;
        }
        Ok(tx.commit_without_waiting().await?)
    }

    /// Ends every session and every key, at every app.
    pub async fn sign_out_everywhere(&self, me: &Me) -> Result<()> {
        let (mut tx, mut account) = self.transactions.begin_as_self(me).await?;
        self.account_writer
            .end_sessions(&mut tx, &mut account, Revoke::SessionsAndKeys, None)
            .await?;
        self.transactions
            .commit_as(tx, me, "sign_out_everywhere", &account)
            .await
    }
}

/// Returns the action for the audit trail.
async fn revoke(tx: &mut Tx<'_>, account: Uuid, id: Uuid) -> Result<&'static str> {
    let session = tx
        .session(id)
        .await?
        .filter(|session| session.account == account)
        .ok_or(Error::NotFound("session"))?;
    if session.delegation.is_some() {
        tx.revoke_grant(&session).await?;
        return Ok("grant_ended");
    }
    tx.revoke_session(&session).await?;
    Ok("sign_out")
}
