//! The second step of a sign-in.

use std::sync::Arc;

use super::address_limit::AddressLimits;
use super::attempt::Proven;
use super::issuer::SessionIssuer;
use super::lockout::{Lockout, Target, Tested};
use super::pending::PendingSignIns;
use crate::identity::factors::codes::Codes;
use crate::identity::{Attempt, Door, Error, Result, SignedIn};
use crate::model::{Account, Digest};
use crate::store::{Purpose, Store, Tx};

/// Finishes a sign-in that waits for its second factor.
pub(crate) struct SecondStep {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) lockout: Arc<Lockout>,
    pub(in crate::identity) codes: Arc<Codes>,
    pub(in crate::identity) pending: Arc<PendingSignIns>,
    pub(in crate::identity) issuer: Arc<SessionIssuer>,
}

impl SecondStep {
    /// `code` is from the authenticator, or a backup code.
    pub async fn with_code(&self, attempt: &Attempt, token: &str, code: &str) -> Result<SignedIn> {
        self.address_limits
            .throttle(attempt.door.limit, &attempt.source)
            .await?;
        let code = self
            .codes
            .read_code(&self.pending.account(attempt, token).await?, code)
            .await?;
        let tx = self.store.write().await?;
        self.finish(tx, attempt, token, Tested::Code, |account| {
            self.codes.spend_code(account, &code)
        })
        .await
    }

    pub(in crate::identity) async fn finish(
        &self,
        mut tx: Tx<'_>,
        attempt: &Attempt,
        token: &str,
        second_factor: Tested,
        passes: impl FnOnce(&mut Account) -> Result<bool>,
    ) -> Result<SignedIn> {
        let (mut ticket, mut account) = self
            .pending
            .find(&mut tx, &attempt.source.app, attempt.door.kind, token)
            .await?;
        let wrong = (!passes(&mut account)?).then_some(("wrong code", Error::WrongCode));
        ticket.data.misses += 1;
        if wrong.is_some() && ticket.data.misses < attempt.door.second_step.1 {
            tx.save_ticket(Purpose::SecondStep, Digest::of(token), &ticket)
                .await?;
        } else {
            tx.spend_ticket(Digest::of(token)).await?;
        }
        let tested = match second_factor {
            _ if ticket.data.vouched => second_factor,
            Tested::Code => Tested::PasswordAndCode,
            _ => Tested::Password,
        };
        let (tx, tally) = self
            .lockout
            .record_guess(tx, attempt.guess(Target::Account(&account), tested, wrong))
            .await?;
        let door = Door {
            lifetime: ticket.data.lifetime,
            ..attempt.door
        };
        let attempt = Attempt {
            door,
            source: attempt.source.clone(),
            device: None,
            ..*attempt
        };
        self.issuer
            .issue(
                tx,
                Some(tally),
                Proven {
                    account,
                    two_factor: true,
                },
                &attempt,
            )
            .await
    }
}
