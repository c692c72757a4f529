//! Sign-in by a name and a password.

use std::sync::Arc;

use super::address_limit::AddressLimits;
use super::attempt::{Attempt, Proven, SignedIn, Step};
use super::issuer::SessionIssuer;
use super::lockout::{Lockout, Target, Tested};
use super::password_check::PasswordCheck;
use crate::identity::factors::codes::Codes;
use crate::identity::secrets::hashing::Verdict;
use crate::identity::{Error, Result};
use crate::model::{Account, Secret};
use crate::store::Store;

/// Signs people in by a name and a password.
pub(crate) struct PasswordSignIn {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) lockout: Arc<Lockout>,
    pub(in crate::identity) codes: Arc<Codes>,
    pub(in crate::identity) issuer: Arc<SessionIssuer>,
    pub(in crate::identity) password_check: Arc<PasswordCheck>,
}

impl PasswordSignIn {
    pub async fn with_password(
        &self,
        attempt: &Attempt,
        name: &str,
        password: &Secret,
    ) -> Result<Step> {
        let found = self.throttle_and_find(attempt, name).await?;
        self.as_account(attempt, name, found, password).await
    }

    /// For a door without a second step. The code comes beside the password, or as its last six digits.
    /// Either half being wrong gets the same refusal.
    pub async fn with_password_and_code(
        &self,
        attempt: &Attempt,
        name: &str,
        typed: &Secret,
        code: Option<&str>,
    ) -> Result<SignedIn> {
        let found = self.throttle_and_find(attempt, name).await?;
        let typed = typed.expose();
        let (password, code) = match found.as_ref().filter(|found| found.has_second_factor()) {
            Some(found) => {
                let joined = typed
                    .split_at_checked(typed.len().saturating_sub(6))
                    .unwrap_or((typed, ""));
                let (password, code) = code.map_or(joined, |code| (typed, code));
                (password, Some(self.codes.read_code(found, code).await?))
            }
            None => (typed, None),
        };
        let (tx, mut account, matches) = self
            .password_check
            .check(found, &password.into(), attempt.device.as_deref())
            .await?;
        let passes = match (&mut account, &code) {
            (Some(account), Some(code)) => matches && self.codes.spend_code(account, code)?,
            (account, _) => matches && !account.as_ref().is_some_and(Account::has_second_factor),
        };
        let wrong = (!passes).then_some(("wrong name, password or code", Error::WrongCredentials));
        let tested = if matches && code.is_some() {
            Tested::PasswordAndCode
        } else {
            Tested::Password
        };
        let guess = attempt.guess(Target::Typed(name, account.as_ref()), tested, wrong);
        let (tx, tally) = self.lockout.record_guess(tx, guess).await?;
        let proven = Proven {
            account: account.ok_or(Error::WrongCredentials)?,
            two_factor: code.is_some(),
        };
        self.issuer.issue(tx, Some(tally), proven, attempt).await
    }

    /// Knocks, then finds the account of that name among those that may sign in here.
    pub(in crate::identity) async fn throttle_and_find(
        &self,
        attempt: &Attempt,
        name: &str,
    ) -> Result<Option<Account>> {
        self.address_limits
            .throttle(attempt.door.limit, &attempt.source)
            .await?;
        Ok(self
            .store
            .read()
            .await?
            .account_named(name)
            .await?
            .filter(|account| attempt.admits(account)))
    }

    pub(in crate::identity) async fn as_account(
        &self,
        attempt: &Attempt,
        name: &str,
        found: Option<Account>,
        password: &Secret,
    ) -> Result<Step> {
        let verdict = self
            .password_check
            .verify(found.as_ref(), password, attempt.device.as_deref())
            .await?;
        self.with_verdict(attempt, name, found, verdict).await
    }

    pub(in crate::identity) async fn with_verdict(
        &self,
        attempt: &Attempt,
        name: &str,
        found: Option<Account>,
        verdict: Verdict,
    ) -> Result<Step> {
        let (tx, account, matches) = self.password_check.lock_account(found, verdict).await?;
        let why = if account.is_some() {
            "wrong password"
        } else {
            "unknown name"
        };
        let wrong = (!matches).then_some((why, Error::WrongCredentials));
        let guess = attempt.guess(
            Target::Typed(name, account.as_ref()),
            Tested::Password,
            wrong,
        );
        let (tx, tally) = self.lockout.record_guess(tx, guess).await?;
        self.issuer
            .after_first_factor(
                tx,
                Some(tally),
                account.ok_or(Error::WrongCredentials)?,
                attempt,
            )
            .await
    }
}
