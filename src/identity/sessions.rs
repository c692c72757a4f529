//! Listing and ending one's own sessions.

use uuid::Uuid;

use super::accounts::Ends;
use super::{Error, Identity, Me, Result};
use crate::model::Session;

impl Identity {
    pub async fn sessions(&self, me: &Me) -> Result<Vec<Session>> {
        self.save_uses().await?;
        Ok(self.store.read().await?.sessions_of(me.account().id, self.now()).await?)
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

    /// Every session and every key, at every app.
    pub async fn sign_out_everywhere(&self, me: &Me) -> Result<()> {
        let (mut tx, mut account) = self.begin_as(me).await?;
        self.end_sessions(&mut tx, &mut account, Ends::SessionsAndKeys, None).await?;
        self.commit_as(tx, me, "sign_out_everywhere", &account).await
    }
}
