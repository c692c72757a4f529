//! Listing and ending one's own sessions.

use uuid::Uuid;

use crate::identity::accounts::writer::Ends;
use crate::identity::{Attempt, Error, Identity, Me, Result, SignedIn};
use crate::model::{Account, AuditEntry, AuditFilter, Paged, Paging, Session};
use crate::store::{Conn, Tx};

/// How many sessions one browser keeps at one app. Each hand-over makes one, and only the newest has the cookie.
const MOST_DERIVED: i64 = 32;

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

    /// For a browser that signs in while it holds a session. Signing out must end that one and its apps' too.
    pub async fn replace_session(&self, former: &Me, new: &SignedIn) -> Result<()> {
        if former.account().id != new.account.id {
            return self.sign_out(former).await;
        }
        let mut tx = self.store.write().await?;
        tx.move_family(former.browser_session()?, new.session.id).await?;
        Ok(tx.commit().await?)
    }

    /// The session that this one rests on. `None` if that has ended, and this one with it.
    pub(in crate::identity) async fn live_root(&self, conn: &mut Conn, session: &Session) -> Result<Option<Session>> {
        let root = match session.parent {
            Some(parent) => conn.session(parent).await?,
            None => Some(session.clone()),
        };
        let Some(mut root) = root else { return Ok(None) };
        self.uses.apply_to(&mut root);
        Ok(root.is_live(self.now()).then_some(root))
    }

    /// Another session, through another door, that rests on this browser's and ends with it.
    pub async fn derive_session(&self, me: &Me, attempt: &Attempt) -> Result<SignedIn> {
        let parent = me.browser_session()?;
        let (tx, account) = self.begin_as(me).await?;
        self.issue_beside(tx, account, parent, attempt).await
    }

    pub(in crate::identity) async fn issue_beside(
        &self,
        mut tx: Tx<'_>,
        account: Account,
        parent: &Session,
        attempt: &Attempt,
    ) -> Result<SignedIn> {
        let mut session = self.new_session(&account, parent.two_factor, attempt);
        session.parent = parent.parent.or(Some(parent.id));
        // It is no fresher than the sign-in that it comes from, and lasts no longer.
        session.created_at = parent.created_at;
        session.expires_at = session.expires_at.min(parent.expires_at);
        let secret = self.keyring.opaque_token();
        tx.insert_session(&session, secret.digest()).await?;
        tx.trim_family(&session, MOST_DERIVED).await?;
        tx.commit().await?;
        Ok(SignedIn { device: None, account, session, secret })
    }

    /// Every session and every key, at every app.
    pub async fn sign_out_everywhere(&self, me: &Me) -> Result<()> {
        let (mut tx, mut account) = self.begin_as(me).await?;
        self.end_sessions(&mut tx, &mut account, Ends::SessionsAndKeys, None).await?;
        self.commit_as(tx, me, "sign_out_everywhere", &account).await
    }
}
