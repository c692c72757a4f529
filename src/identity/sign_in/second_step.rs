//! The second step of a sign-in.

use std::sync::Arc;

use super::address_limit::AddressLimits;
use super::attempt::{Attempt, Door, Proven, SignedIn};
use super::guess::{Rejection, Target, Tested};
use super::issuer::SessionIssuer;
use super::lockout::Lockout;
use super::pending::PendingSignIns;
use crate::identity::Result;
use crate::identity::factors::codes::Codes;
use crate::model::{Account, AuthMethod, Digest};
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
        let account = self.pending.account(attempt, token).await?;
        let code = self.codes.read_code(&account, code).await?;
        let tx = self.store.write().await?;
        let spend_code = |account: &mut Account| self.codes.spend_code(account, &code);
        self.finish(tx, attempt, token, Tested::Code, spend_code)
            .await
    }

    /// `passes` checks the second factor against the account, under the write lock.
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
        let is_wrong = !passes(&mut account)?;

        let most_misses = attempt.door.most_wrong_codes;
        ticket.data.misses += 1;
        if is_wrong && ticket.data.misses < most_misses {
            tx.save_ticket(Purpose::SecondStep, Digest::of(token), &ticket)
                .await?;
        } else {
            tx.spend_ticket(Digest::of(token)).await?;
        }

        let tested = if ticket.data.without_password {
            second_factor
        } else if second_factor == Tested::Code {
            Tested::PasswordAndCode
        } else {
            Tested::Password
        };
        let rejection = is_wrong.then_some(Rejection::WRONG_CODE);
        let guess = attempt.guess(Target::Account(&account), tested, rejection);
        let (tx, tally) = self.lockout.record_guess(tx, guess).await?;

        // The session lasts as long as was asked for at the first step.
        let door = Door {
            lifetime: ticket.data.lifetime,
            ..attempt.door
        };
        let attempt = Attempt {
            door,
            source: attempt.source.clone(),
            device: None,
            provider_session: ticket.data.provider_session,
            ..*attempt
        };
        let first = if ticket.data.without_password {
            AuthMethod::Provider
        } else {
            AuthMethod::Password
        };
        let second = if second_factor.has_code() {
            AuthMethod::Code
        } else {
            AuthMethod::Passkey
        };
        let proven = Proven {
            account,
            methods: vec![first, second],
        };
        self.issuer.issue(tx, Some(tally), proven, &attempt).await
    }
}
