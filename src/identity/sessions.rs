//! Listing and ending one's own sessions.

use uuid::Uuid;

use super::accounts::Ends;
use super::{Attempt, Error, Identity, Me, Result, SignedIn};
use crate::model::{Account, AuditEntry, AuditFilter, Paged, Paging, Session};
use crate::store::Tx;

impl Identity {
    pub async fn sessions(&self, me: &Me) -> Result<Vec<Session>> {
        self.save_uses().await?;
        Ok(self.store.read().await?.sessions_of(me.account().id, self.now()).await?)
    }

    /// The latest entries of the audit trail about the caller's own account.
    pub async fn activity(&self, me: &Me, paging: Paging) -> Result<Paged<AuditEntry>> {
        Ok(self
            .store
            .read()
            .await?
            .audit_trail(AuditFilter { account: Some(me.account().id), ..AuditFilter::default() }, paging)
            .await?)
    }

    pub async fn sign_out(&self, me: &Me) -> Result<()> {
        self.end_session(me, me.session().ok_or(Error::BadCredential)?).await
    }

    pub async fn end_session(&self, me: &Me, id: Uuid) -> Result<()> {
        let mut tx = self.store.write().await?;
        let session = tx.session(id).await?.filter(|session| session.account == me.account().id);
        tx.revoke_session(&session.ok_or(Error::NotFound("session"))?).await?;
        self.commit_as(tx, me, "sign_out", me.account()).await
    }

    /// Another session, through another door, that rests on this browser's and ends with it.
    pub async fn derive_session(&self, me: &Me, attempt: &Attempt) -> Result<SignedIn> {
        let parent = me.browser_session()?;
        let (tx, account) = self.begin_as(me).await?;
        self.issue_beside(tx, account, parent, attempt).await
    }

    pub(super) async fn issue_beside(
        &self,
        mut tx: Tx<'_>,
        account: Account,
        parent: &Session,
        attempt: &Attempt,
    ) -> Result<SignedIn> {
        let (mut session, secret) =
            (self.new_session(&account, parent.two_factor, attempt), self.keyring.opaque_token());
        (session.parent, session.expires_at) =
            (parent.parent.or(Some(parent.id)), session.expires_at.min(parent.expires_at));
        tx.insert_session(&session, secret.digest()).await?;
        tx.commit().await?;
        Ok(SignedIn { device: self.device_mark(&account), account, session, secret })
    }

    /// Every session and every key, at every app.
    pub async fn sign_out_everywhere(&self, me: &Me) -> Result<()> {
        let (mut tx, mut account) = self.begin_as(me).await?;
        self.end_sessions(&mut tx, &mut account, Ends::SessionsAndKeys, None).await?;
        self.commit_as(tx, me, "sign_out_everywhere", &account).await
    }
}
