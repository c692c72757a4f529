//! Asks a signed-in caller for their password or code again, before a change that must not ride on
//! a stolen session.

use std::sync::Arc;

use super::address_limit::{AddressLimit, AddressLimits};
use super::guess::{Guess, Rejection, Target, Tested};
use super::lockout::Lockout;
use super::password_check::PasswordCheck;
use crate::identity::actor::Me;
use crate::identity::factors::codes::Codes;
use crate::identity::transactions::Transactions;
use crate::identity::{Error, Result};
use crate::model::{Clock, MINUTE, Secret};

/// Checks that a signed-in caller is the account's holder.
pub(crate) struct Confirmation {
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) lockout: Arc<Lockout>,
    pub(in crate::identity) codes: Arc<Codes>,
    pub(in crate::identity) password_check: Arc<PasswordCheck>,
}

impl Confirmation {
    /// Wrong passwords count as they do at sign-in, so a stolen session buys no guesses.
    pub async fn by_password(&self, me: Me, password: &Secret, limit: AddressLimit) -> Result<Me> {
        self.address_limits.throttle(limit, &me.source).await?;
        let device = me.device.mark.as_deref();
        let found = Some(me.account().clone());
        let checked = self.password_check.check(found, password, device).await?;
        let account = checked.account.ok_or(Error::BadCredential)?;
        let rejection = (!checked.matches).then_some(Rejection {
            reason: "wrong password",
            error: Error::WrongPassword,
        });
        let guess = Guess {
            target: Target::Account(&account),
            tested: Tested::Password,
            limit,
            source: &me.source,
            device,
            rejection,
        };
        let (mut tx, tally) = self.lockout.record_guess(checked.tx, guess).await?;
        self.lockout
            .clear_failures(&mut tx, &tally, Some(&account))
            .await?;
        tx.commit_without_waiting().await?;
        Ok(me.confirmed())
    }

    /// An account without a password, which signs in through a provider, must have signed in within
    /// ten minutes.
    pub fn by_recency(&self, me: Me) -> Result<Me> {
        let session = me.caller().session();
        let is_recent =
            session.is_some_and(|session| self.clock.now() < session.created_at + MINUTE * 10);
        if me.account().password_hash.is_some() || !is_recent {
            return Err(Error::Forbidden(
                "This takes a fresh sign-in. \
                 Sign out, sign in again, and do it within ten minutes.",
            ));
        }
        Ok(me.confirmed())
    }

    /// Spends a code of a caller who is signed in already.
    pub async fn check_code(&self, me: &Me, code: &str, limit: AddressLimit) -> Result<()> {
        self.address_limits.throttle(limit, &me.source).await?;
        let code = self.codes.read_code(me.account(), code).await?;
        let (tx, mut account) = self.transactions.begin_as_self(me).await?;
        let is_wrong = !self.codes.spend_code(&mut account, &code)?;
        let guess = Guess {
            target: Target::Account(&account),
            tested: Tested::Code,
            limit,
            source: &me.source,
            device: me.device.mark.as_deref(),
            rejection: is_wrong.then_some(Rejection::WRONG_CODE),
        };
        let (mut tx, _) = self.lockout.record_guess(tx, guess).await?;
        tx.save_account(&account).await?;
        Ok(tx.commit_without_waiting().await?)
    }
}
