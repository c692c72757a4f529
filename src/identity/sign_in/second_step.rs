//! The state between a right first factor and a session.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::lockout::{Target, Tested};
use super::password::Proven;
use crate::identity::{Attempt, Door, Error, Identity, Result, SignedIn};
use crate::model::{Account, Digest, Secret, SessionKind};
use crate::store::{Conn, Purpose, Ticket, Tx};

#[derive(Serialize, Deserialize)]
struct Waiting {
    app: String,
    kind: SessionKind,
    token_version: i64,
    lifetime: Duration,
    misses: u32,
    /// Whether the first factor was an OIDC provider's word, and no password.
    #[serde(default)]
    vouched: bool,
}

impl Identity {
    pub(in crate::identity) async fn await_second_step(
        &self,
        mut tx: Tx<'_>,
        account: &Account,
        attempt: &Attempt,
        first_factor: Tested,
    ) -> Result<Secret> {
        let (Door { kind, lifetime, second_step: (life, _), .. }, app) = (attempt.door, attempt.source.app.clone());
        let token = self.pending_token(&app, account, life);
        let data = Waiting {
            app,
            kind,
            token_version: account.token_version,
            lifetime,
            misses: 0,
            vouched: !first_factor.has_password(),
        };
        let ticket = Ticket { account: Some(account.id), data, expires_at: self.now() + life };
        tx.save_ticket(Purpose::SecondStep, token.digest(), &ticket).await?;
        tx.commit().await?;
        Ok(token)
    }

    /// The account whose sign-in waits under this token, at this door.
    pub async fn owes_second_step(&self, attempt: &Attempt, token: &str) -> Result<Account> {
        Ok(self.waiting(&mut self.store.read().await?, &attempt.source.app, attempt.door.kind, token).await?.1)
    }

    pub(in crate::identity) async fn is_waiting(&self, app: &str, kind: SessionKind, token: &str) -> Result<bool> {
        match self.waiting(&mut self.store.read().await?, app, kind, token).await {
            Err(error) if error.is_outage() => Err(error),
            found => Ok(found.is_ok()),
        }
    }

    pub async fn abandon_second_step(&self, token: &Secret) -> Result<()> {
        let mut tx = self.store.write().await?;
        tx.spend_ticket(token.digest()).await?;
        Ok(tx.commit().await?)
    }

    /// `code` is from the authenticator, or a backup code.
    pub async fn second_step(&self, attempt: &Attempt, token: &str, code: &str) -> Result<SignedIn> {
        self.knock(attempt.door.limit, &attempt.source).await?;
        let code = self.read_code(&self.owes_second_step(attempt, token).await?, code).await?;
        let tx = self.store.write().await?;
        self.finish_second_step(tx, attempt, token, Tested::Code, |account| self.spend_code(account, &code)).await
    }

    pub(in crate::identity) async fn finish_second_step(
        &self,
        mut tx: Tx<'_>,
        attempt: &Attempt,
        token: &str,
        second_factor: Tested,
        passes: impl FnOnce(&mut Account) -> Result<bool>,
    ) -> Result<SignedIn> {
        let (mut ticket, mut account) = self.waiting(&mut tx, &attempt.source.app, attempt.door.kind, token).await?;
        let wrong = (!passes(&mut account)?).then_some(("wrong code", Error::WrongCode));
        ticket.data.misses += 1;
        if wrong.is_some() && ticket.data.misses < attempt.door.second_step.1 {
            tx.save_ticket(Purpose::SecondStep, Digest::of(token), &ticket).await?;
        } else {
            tx.spend_ticket(Digest::of(token)).await?;
        }
        let tested = match second_factor {
            _ if ticket.data.vouched => second_factor,
            Tested::Code => Tested::PasswordAndCode,
            _ => Tested::Password,
        };
        let (tx, tally) = self.judge(tx, attempt.guess(Target::Account(&account), tested, wrong)).await?;
        let door = Door { lifetime: ticket.data.lifetime, ..attempt.door };
        let attempt = Attempt { door, source: attempt.source.clone(), device: None, ..*attempt };
        self.issue(tx, Some(tally), Proven { account, two_factor: true }, &attempt).await
    }

    async fn waiting(
        &self,
        conn: &mut Conn,
        app: &str,
        kind: SessionKind,
        token: &str,
    ) -> Result<(Ticket<Waiting>, Account)> {
        let ticket = conn.ticket::<Waiting>(Purpose::SecondStep, Digest::of(token), self.now()).await?;
        let ticket = ticket.filter(|ticket| ticket.data.app == app && ticket.data.kind == kind);
        let ticket = ticket.ok_or(Error::StepExpired)?;
        match conn.account(ticket.account.unwrap_or_default()).await? {
            Some(account) if account.disabled => Err(Error::Disabled),
            Some(account) if account.token_version == ticket.data.token_version => Ok((ticket, account)),
            _ => Err(Error::StepExpired),
        }
    }
}
