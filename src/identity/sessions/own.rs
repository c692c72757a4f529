//! Listing and ending one's own sessions.

use std::sync::Arc;

use uuid::Uuid;

use super::last_uses::LastUses;
use crate::identity::accounts::writer::{AccountWriter, Revoke};
use crate::identity::transactions::Transactions;
use crate::identity::{Error, Me, Result, SignedIn};
use crate::model::{Clock, Session};
use crate::store::Store;

/// Lists and ends the caller's own sessions.
pub(crate) struct Sessions {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
    pub(in crate::identity) last_uses: Arc<LastUses>,
}

impl Sessions {
    pub async fn list(&self, me: &Me) -> Result<Vec<Session>> {
        self.last_uses.save().await?;
        let mut conn = self.store.read().await?;
        let now = self.clock.now();
        let idle_limit = self.last_uses.idle_limit;
        Ok(conn.sessions_of(me.account().id, now, idle_limit).await?)
    }

    pub async fn sign_out(&self, me: &Me) -> Result<()> {
        let id = me.session().ok_or(Error::BadCredential)?;
        self.end(me, id).await
    }

    /// A client's grant ends alone. Any other session takes its whole sign-in with it.
    pub async fn end(&self, me: &Me, id: Uuid) -> Result<()> {
        let mut tx = self.store.write().await?;
        let session = tx
            .session(id)
            .await?
            .filter(|session| session.account == me.account().id)
            .ok_or(Error::NotFound("session"))?;
        let action = if session.delegation.is_some() {
            tx.revoke_grant(&session).await?;
            "grant_ended"
        } else {
            tx.revoke_session(&session).await?;
            "sign_out"
        };
        self.transactions
            .commit_as(tx, me, action, me.account())
            .await
    }

    /// For a browser that signs in while it holds a session. Signing out must end that one and its
    /// apps' too.
    pub async fn replace(&self, former: &Me, new: &SignedIn) -> Result<()> {
        if former.session() == Some(new.session.id) {
            return Ok(());
        }
        if former.account().id != new.account.id {
            return self.sign_out(former).await;
        }
        let mut tx = self.store.write().await?;
        tx.move_family(former.browser_session()?, new.session.id)
            .await?;
        Ok(tx.commit().await?)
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
