//! The state between a right first factor and a session.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::attempt::Attempt;
use super::guess::Tested;
use crate::identity::sessions::provider_session::ProviderSession;
use crate::identity::sessions::tokens::TokenIssuer;
use crate::identity::{Error, Result};
use crate::model::{Account, Caller, Clock, Digest, Secret, SessionKind};
use crate::store::{Conn, Purpose, Store, Ticket, Tx};

/// What the ticket of a pending sign-in holds.
#[derive(Serialize, Deserialize)]
pub(super) struct Waiting {
    app: String,
    kind: SessionKind,
    token_version: i64,
    pub lifetime: Duration,
    pub misses: u32,
    /// Whether the first factor was a sign-in at an OIDC provider, and no password.
    #[serde(default, rename = "vouched")]
    pub without_password: bool,
    #[serde(default)]
    pub provider_session: Option<ProviderSession>,
}

/// Keeps sign-ins that wait for their second factor.
pub(crate) struct PendingSignIns {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) tokens: Arc<TokenIssuer>,
}

impl PendingSignIns {
    pub(in crate::identity) async fn begin(
        &self,
        mut tx: Tx<'_>,
        account: &Account,
        attempt: &Attempt,
        first_factor: Tested,
    ) -> Result<Secret> {
        let life = attempt.door.code_wait;
        let app = attempt.source.app.clone();
        let token = self.tokens.pending_token(&app, account, life);
        let data = Waiting {
            app,
            kind: attempt.door.kind,
            token_version: account.token_version,
            lifetime: attempt.door.lifetime,
            misses: 0,
            without_password: !first_factor.has_password(),
            provider_session: attempt.provider_session.clone(),
        };
        let ticket = Ticket {
            account: Some(account.id),
            data,
            expires_at: self.clock.now() + life,
        };
        tx.save_ticket(Purpose::SecondStep, token.digest(), &ticket)
            .await?;
        tx.commit_without_waiting().await?;
        Ok(token)
    }

    /// The account whose sign-in waits under this token, at this door.
    pub async fn account(&self, attempt: &Attempt, token: &str) -> Result<Account> {
        let mut conn = self.store.read().await?;
        let (_, account) = self
            .find(&mut conn, &attempt.source.app, attempt.door.kind, token)
            .await?;
        Ok(account)
    }

    /// Whether the caller has passed a second factor elsewhere since this sign-in began, or it is
    /// over and they are signed in with one. Nothing is then left to do under this token.
    pub async fn is_overtaken(
        &self,
        attempt: &Attempt,
        token: &str,
        caller: &Caller,
    ) -> Result<bool> {
        let Some(session) = caller.session().filter(|session| session.two_factor) else {
            return Ok(false);
        };
        let mut conn = self.store.read().await?;
        let found = self
            .find(&mut conn, &attempt.source.app, attempt.door.kind, token)
            .await;
        match found {
            Ok((ticket, account)) => {
                let is_newer = session.created_at + attempt.door.code_wait > ticket.expires_at;
                Ok(is_newer && account.id == session.account)
            }
            Err(Error::StepExpired) => Ok(true),
            Err(error) if error.is_outage() => Err(error),
            Err(_) => Ok(false),
        }
    }

    pub(in crate::identity) async fn is_waiting(
        &self,
        app: &str,
        kind: SessionKind,
        token: &str,
    ) -> Result<bool> {
        let mut conn = self.store.read().await?;
        match self.find(&mut conn, app, kind, token).await {
            Ok(_) => Ok(true),
            Err(error) if error.is_outage() => Err(error),
            Err(_) => Ok(false),
        }
    }

    pub async fn abandon(&self, token: &Secret) -> Result<()> {
        let mut tx = self.store.write().await?;
        tx.spend_ticket(token.digest()).await?;
        Ok(tx.commit().await?)
    }

    pub(super) async fn find(
        &self,
        conn: &mut Conn,
        app: &str,
        kind: SessionKind,
        token: &str,
    ) -> Result<(Ticket<Waiting>, Account)> {
        let ticket = conn
            .ticket::<Waiting>(Purpose::SecondStep, Digest::of(token), self.clock.now())
            .await?;
        let ticket = ticket.filter(|ticket| ticket.data.app == app && ticket.data.kind == kind);
        let ticket = ticket.ok_or(Error::StepExpired)?;
        match conn.account(ticket.account.unwrap_or_default()).await? {
            Some(account) if !account.is_usable(self.clock.now()) => Err(Error::Disabled),
            Some(account) if account.token_version == ticket.data.token_version => {
                Ok((ticket, account))
            }
            _ => Err(Error::StepExpired),
        }
    }
}
