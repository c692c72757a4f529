//! Sign-in by a name and a password.

use std::sync::Arc;

use super::address_limit::AddressLimits;
use super::attempt::{Attempt, Proven, SignedIn, Step};
use super::guess::{Rejection, Target, Tested};
use super::issuer::SessionIssuer;
use super::lockout::Lockout;
use super::password_check::{Checked, PasswordCheck};
use crate::identity::factors::codes::Codes;
use crate::identity::secrets::hashing::Verdict;
use crate::identity::{Error, Result};
use crate::model::{Account, AuthMethod, Secret};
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

    /// For a door without a second step. The code comes beside the password, or as its last six
    /// digits. Either half being wrong gets the same refusal.
    pub async fn with_password_and_code(
        &self,
        attempt: &Attempt,
        name: &str,
        typed: &Secret,
        code: Option<&str>,
    ) -> Result<SignedIn> {
        let found = self.throttle_and_find(attempt, name).await?;
        let (password, code) = match &found {
            Some(account) if account.has_second_factor() => {
                let (password, typed_code) = split_off_code(typed.expose(), code);
                let code = self.codes.read_code(account, typed_code).await?;
                (password, Some(code))
            }
            _ => (typed.expose(), None),
        };
        let device = attempt.device.as_deref();
        let Checked {
            tx,
            mut account,
            matches,
        } = self
            .password_check
            .check(found, &password.into(), device)
            .await?;
        let passes = match (&mut account, &code) {
            (Some(account), Some(code)) => matches && self.codes.spend_code(account, code)?,
            (account, _) => matches && !account.as_ref().is_some_and(Account::has_second_factor),
        };

        let rejection = (!passes).then_some(Rejection {
            reason: "wrong name, password or code",
            error: Error::WrongCredentials,
        });
        let tested = if matches && code.is_some() {
            Tested::PasswordAndCode
        } else {
            Tested::Password
        };
        let guess = attempt.guess(Target::Typed(name, account.as_ref()), tested, rejection);
        let (tx, tally) = self.lockout.record_guess(tx, guess).await?;
        let mut methods = vec![AuthMethod::Password];
        if code.is_some() {
            methods.push(AuthMethod::Code);
        }
        let proven = Proven {
            account: account.ok_or(Error::WrongCredentials)?,
            methods,
        };
        self.issuer.issue(tx, Some(tally), proven, attempt).await
    }

    /// Throttles the address, then finds the account of that name among those that may sign in
    /// here.
    pub(in crate::identity) async fn throttle_and_find(
        &self,
        attempt: &Attempt,
        name: &str,
    ) -> Result<Option<Account>> {
        self.address_limits
            .throttle(attempt.door.limit, &attempt.source)
            .await?;
        let found = self.store.read().await?.account_named(name).await?;
        Ok(found.filter(|account| attempt.admits(account)))
    }

    /// For a caller that has throttled the address and looked for the account already.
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

    /// For a caller that has hashed the password too.
    pub(in crate::identity) async fn with_verdict(
        &self,
        attempt: &Attempt,
        name: &str,
        found: Option<Account>,
        verdict: Verdict,
    ) -> Result<Step> {
        let Checked {
            tx,
            account,
            matches,
        } = self.password_check.lock_account(found, verdict).await?;
        let reason = if account.is_some() {
            "wrong password"
        } else {
            "unknown name"
        };
        let rejection = (!matches).then_some(Rejection {
            reason,
            error: Error::WrongCredentials,
        });
        let target = Target::Typed(name, account.as_ref());
        let guess = attempt.guess(target, Tested::Password, rejection);
        let (tx, tally) = self.lockout.record_guess(tx, guess).await?;
        let account = account.ok_or(Error::WrongCredentials)?;
        self.issuer
            .after_first_factor(tx, Some(tally), account, attempt)
            .await
    }
}

/// The password and the code. Without a separate code, the last six bytes that were typed are the
/// code.
fn split_off_code<'a>(typed: &'a str, separate_code: Option<&'a str>) -> (&'a str, &'a str) {
    if let Some(code) = separate_code {
        return (typed, code);
    }
    let code_start = typed.len().saturating_sub(6);
    // Cutting off an accent would save a hash, and so show that the account exists.
    typed
        .split_at_checked(code_start)
        .filter(|(_, code)| code.is_ascii())
        .unwrap_or((typed, ""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_accent_is_never_cut_off_as_part_of_a_code() {
        assert_eq!(split_off_code("Köln123456", None), ("Köln", "123456"));
        assert_eq!(split_off_code("aus-Köln", None), ("aus-Köln", ""));
    }
}
