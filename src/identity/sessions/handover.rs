//! Carries a sign-in from the sign-in host to an app's host, by a code that works once, there, in one browser.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::identity::{Attempt, Error, Identity, Me, Result, SignedIn};
use crate::model::{Digest, MINUTE, Origin, Secret};
use crate::store::{Purpose, Ticket};

#[derive(Serialize, Deserialize)]
pub(crate) struct Destination {
    pub app: String,
    pub origin: String,
    /// The digest of the secret that the browser keeps at that origin.
    pub browser: String,
    pub path: String,
}

impl Identity {
    pub async fn begin_handover(&self, me: &Me, to: Destination) -> Result<Secret> {
        let session = me.browser_session()?;
        let (code, (mut tx, account)) = (Secret::generate(), self.begin_as(me).await?);
        let ticket = Ticket { account: Some(account.id), data: (session.id, to), expires_at: self.now() + MINUTE };
        tx.save_ticket(Purpose::Handover, code.digest(), &ticket).await?;
        tx.commit().await?;
        Ok(code)
    }

    /// Returns the app's own session, and the path to go on to. A code that is shown in the wrong place is spent too.
    pub async fn finish_handover(
        &self,
        attempt: &Attempt,
        origin: &Origin,
        code: &str,
        browser: &str,
    ) -> Result<(SignedIn, String)> {
        let ticket = self
            .store
            .read()
            .await?
            .ticket::<(Uuid, Destination)>(Purpose::Handover, Digest::of(code), self.now())
            .await?;
        let (parent, to) = ticket.ok_or(Error::StepExpired)?.data;
        let mut tx = self.store.write().await?;
        let is_first = tx.spend_ticket(Digest::of(code)).await?;
        let is_here = to.app == attempt.source.app
            && to.origin == origin.to_string()
            && to.browser == Digest::of(browser).to_hex();
        if let Some(parent) = tx.session(parent).await?.filter(|parent| is_first && is_here && !parent.revoked)
            && self.live_root(&mut tx, &parent).await?.is_some()
            && let Some(account) = tx.account(parent.account).await?
        {
            return Ok((self.issue_beside(tx, account, &parent, attempt).await?, to.path));
        }
        tx.commit().await?;
        Err(Error::StepExpired)
    }
}
