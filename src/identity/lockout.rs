//! Limits failed sign-ins per name, wherever they come from.
//!
//! A name that no account has is counted like any other, so a refusal tells nothing. A browser that has signed in to
//! the account before has a count of its own, so a stranger cannot lock the owner out.

use std::time::Duration;

use uuid::Uuid;

use super::{AddressLimit, Error, Identity, Result};
use crate::model::{Account, MINUTE, Secret, Source, hex, name_key, random};
use crate::store::{Conn, Failures, Tx};

const LOCK_AFTER: i64 = 5;
const LOCK_FOR: Duration = MINUTE.saturating_mul(30);
const MOST_IN_WINDOW: usize = 20;
const WINDOW: Duration = MINUTE.saturating_mul(5);

/// A count of failures that still allows one more guess.
pub(super) struct Tally {
    subject: String,
    account: Option<Uuid>,
    failures: Failures,
}

/// One try at a secret of a name.
pub(super) struct Guess<'a> {
    pub name: &'a str,
    pub account: Option<&'a Account>,
    pub limit: AddressLimit,
    pub source: &'a Source,
    pub device: Option<&'a str>,
    /// For the audit trail, and for the caller, if the guess was wrong.
    pub wrong: Option<(&'static str, Error)>,
}

impl Identity {
    /// Gives the transaction back if the guess was right and allowed. Otherwise it commits the failure.
    ///
    /// Guesses are judged after their hash and under the write lock, so each sees the failures of all before it.
    pub(super) async fn judge<'t>(&self, mut tx: Tx<'t>, guess: Guess<'_>) -> Result<(Tx<'t>, Tally)> {
        let Guess { name, account, limit, source, device, wrong } = guess;
        let tally = self.tally(&mut tx, name, account, device).await;
        self.judge_address(limit, source, wrong.is_some() || tally.is_err()).await?;
        let tally = tally?;
        let Some((why, error)) = wrong else { return Ok((tx, tally)) };
        tx.audit(self.event("sign_in_failed", account, source).detail(why)).await?;
        if !account.is_some_and(|account| account.shared)
            && self.count_failure(&mut tx, tally).await?
            && account.is_some()
        {
            tx.audit(self.event("locked", account, source)).await?;
        }
        tx.commit().await?;
        Err(error)
    }

    pub async fn locked_accounts(&self) -> Result<Vec<Uuid>> {
        let least = if self.lockout { LOCK_AFTER } else { i64::MAX };
        Ok(self.store.read().await?.accounts_failing(least, self.now() - LOCK_FOR).await?)
    }

    /// Refuses if `name` is locked or throttled.
    pub(super) async fn tally(
        &self,
        conn: &mut Conn,
        name: &str,
        account: Option<&Account>,
        device: Option<&str>,
    ) -> Result<Tally> {
        let subject = match account {
            Some(account) => match device.and_then(|device| self.known_device(account, device)) {
                Some(device) => format!("device:{device}"),
                None => format!("account:{}", account.id),
            },
            // People type passwords into the name field, so an unknown name is not stored as it is.
            None => format!("name:{}", self.keyring.mac("unknown name", &name_key(name)).expose()),
        };
        let (failures, now) = (conn.failures(&subject).await?, self.now());
        let waits = |time: Option<_>, span| time.map(|&time| now.until(time + span)).filter(|wait| !wait.is_zero());
        let locks = self.lockout && failures.in_a_row >= LOCK_AFTER;
        if let Some(wait) = waits(failures.recent.last().filter(|_| locks), LOCK_FOR) {
            return Err(Error::Locked(wait));
        }
        if let Some(wait) = waits(failures.recent.iter().nth_back(MOST_IN_WINDOW - 1), WINDOW) {
            return Err(Error::Throttled(wait));
        }
        Ok(Tally { subject, account: account.map(|account| account.id), failures })
    }

    /// Returns whether this failure locks the name.
    async fn count_failure(&self, tx: &mut Tx<'_>, tally: Tally) -> Result<bool> {
        let Tally { subject, account, mut failures } = tally;
        failures.in_a_row += 1;
        failures.recent.push(self.now());
        failures.recent.drain(..failures.recent.len().saturating_sub(MOST_IN_WINDOW));
        tx.save_failures(&subject, account, &failures).await?;
        Ok(self.lockout && failures.in_a_row >= LOCK_AFTER)
    }

    pub(super) async fn clear_failures(&self, tx: &mut Tx<'_>, tally: Tally) -> Result<()> {
        Ok(tx.clear_failures(&tally.subject).await?)
    }

    /// Marks a browser as one that has signed in to this account. It opens nothing.
    pub(super) fn device_mark(&self, account: &Account) -> Secret {
        let device = hex(&random::<16>());
        format!("{device}.{}", self.device_mac(account, &device).expose()).into()
    }

    pub(super) fn known_device<'a>(&self, account: &Account, mark: &'a str) -> Option<&'a str> {
        let (device, mac) = mark.split_once('.')?;
        (self.device_mac(account, device) == mac.into()).then_some(device)
    }

    fn device_mac(&self, account: &Account, device: &str) -> Secret {
        self.keyring.mac("device", &format!("{} {} {device}", account.id, account.token_version))
    }
}
