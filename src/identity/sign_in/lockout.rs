//! Limits failed sign-ins, wherever they come from.
//!
//! Each name that is typed has a count, whether or not an account has it, and only that count is
//! ever disclosed. An account has one more for all its names together. When that one is full, the
//! account answers as if each password were wrong, so nobody learns that two names belong together.
//! A known browser has a count of its own instead of these, so a stranger cannot lock the owner
//! out.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::address_limit::{AddressLimits, Outcome};
use super::devices::Devices;
use super::guess::{Guess, Rejection, Target, Tested};
use crate::identity::audit::Audit;
use crate::identity::policy::Policy;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{Account, Clock, MINUTE, Protocol, Timestamp, name_key};
use crate::store::{Conn, Failures, Store, Tx};

const LOCK_AFTER: i64 = 5;
const LOCK_FOR: Duration = MINUTE.saturating_mul(30);
const MOST_IN_WINDOW: usize = 20;
const WINDOW: Duration = MINUTE.saturating_mul(5);

/// No name is this long, so the rest of a typed one is not folded.
const NAME_CHARACTERS: usize = 1024;

/// The counts that a right guess has passed.
pub(in crate::identity) struct Tally {
    subjects: Vec<String>,
    pub tested: Tested,
    pub is_known_device: bool,
}

/// The counts that stand between a guess and its target.
#[derive(Default)]
pub(in crate::identity) struct Counts {
    /// Each count with its subject. All of them go up with a failure.
    all: Vec<(String, Failures)>,
    /// Whether a count that must not be disclosed is full.
    pub is_locked_in_secret: bool,
    is_known_device: bool,
}

impl Counts {
    fn into_tally(self, tested: Tested) -> Tally {
        Tally {
            subjects: self.all.into_iter().map(|(subject, _)| subject).collect(),
            tested,
            is_known_device: self.is_known_device,
        }
    }
}

/// Counts failures for each name, account and known browser.
pub(crate) struct Lockout {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) policy: Arc<Policy>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) devices: Arc<Devices>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
}

impl Lockout {
    /// Gives the transaction back if the guess was right and allowed. Otherwise it commits the
    /// failure.
    ///
    /// Guesses are counted after their hash and under the write lock, so each sees the failures of
    /// all before it.
    pub(in crate::identity) async fn record_guess<'t>(
        &self,
        mut tx: Tx<'t>,
        guess: Guess<'_>,
    ) -> Result<(Tx<'t>, Tally)> {
        let Guess {
            target,
            tested,
            limit,
            source,
            device,
            mut rejection,
        } = guess;
        let counts = self.counts(&mut tx, target, device).await;
        let is_locked_in_secret = counts
            .as_ref()
            .is_ok_and(|counts| counts.is_locked_in_secret);
        if is_locked_in_secret {
            rejection = Some(secret_lock_rejection(rejection));
        }
        let outcome = if rejection.is_some() || counts.is_err() {
            Outcome::Failure
        } else {
            Outcome::Success
        };
        self.address_limits
            .record_outcome(limit, source, outcome)
            .await?;
        let counts = counts?;
        let Some(Rejection { reason, error }) = rejection else {
            return Ok((tx, counts.into_tally(tested)));
        };

        let account = target.account();
        let event = self.audit.event("sign_in_failed", account, source);
        tx.audit(event.detail(reason)).await?;
        let locks = self.count_failure(&mut tx, counts, account).await?;
        if let Some(account) = account
            && !account.shared
            && !is_locked_in_secret
        {
            if tested.has_code() {
                self.note_wrong_code(&mut tx, account).await?;
            }
            if locks {
                let event = self.audit.event("locked", Some(account), source);
                tx.audit(event).await?;
            }
        }
        tx.commit_without_waiting().await?;
        Err(error)
    }

    pub async fn locked_accounts(&self) -> Result<Vec<Uuid>> {
        let least = if self.policy.lockout() {
            LOCK_AFTER
        } else {
            i64::MAX
        };
        let mut conn = self.store.read().await?;
        let since = self.clock.now() - LOCK_FOR;
        Ok(conn.accounts_failing(least, since).await?)
    }

    /// Refuses if the count that may be disclosed to the caller is full.
    pub(in crate::identity) async fn counts(
        &self,
        conn: &mut Conn,
        target: Target<'_>,
        device: Option<&str>,
    ) -> Result<Counts> {
        let account = target.account();
        // Only the address limit guards a shared password.
        if account.is_some_and(|account| account.shared) {
            return Ok(Counts::default());
        }
        let known = account
            .zip(device)
            .and_then(|(account, mark)| self.devices.known_device(account, mark));
        let (disclosed, others) = match (known, target) {
            (Some(device), _) => (format!("device:{device}"), Vec::new()),
            (None, Target::Typed(name, account)) => (
                self.name_subject(name),
                Vec::from_iter(account.map(account_subject)),
            ),
            (None, Target::Entry(name, key)) => {
                (self.name_subject(name), vec![self.name_subject(key)])
            }
            (None, Target::Account(account)) => {
                (account_subject(account), self.name_subjects(account))
            }
        };
        let failures = conn.failures(&disclosed).await?;
        self.refuse_if_full(&failures)?;

        let mut counts = Counts {
            all: vec![(disclosed, failures)],
            is_known_device: known.is_some(),
            ..Counts::default()
        };
        for subject in others {
            let failures = conn.failures(&subject).await?;
            match self.refuse_if_full(&failures) {
                Ok(()) => counts.all.push((subject, failures)),
                Err(_) => counts.is_locked_in_secret = !matches!(target, Target::Account(_)),
            }
        }
        Ok(counts)
    }

    /// After a success. The counts stay if they hold guesses at a secret that this success did not
    /// test.
    pub(in crate::identity) async fn clear_failures(
        &self,
        tx: &mut Tx<'_>,
        tally: &Tally,
        account: Option<&Account>,
    ) -> Result<()> {
        let mut subjects = tally.subjects.clone();
        if let Some(account) = account {
            if tally.tested.has_code() {
                tx.clear_failures(&wrong_codes_subject(account)).await?;
            }
            let leaves_password =
                !tally.tested.has_password() && has_any_password(tx, account).await?;
            if leaves_password || self.has_wrong_codes(tx, account).await? {
                return Ok(());
            }
            if !tally.is_known_device {
                subjects.extend(self.name_subjects(account));
            }
        }
        subjects.sort();
        subjects.dedup();
        for subject in subjects {
            tx.clear_failures(&subject).await?;
        }
        Ok(())
    }

    /// Clears all of an account's counts: those of its names, and of its known browsers.
    pub(in crate::identity) async fn forget_failures(
        &self,
        tx: &mut Tx<'_>,
        account: &Account,
    ) -> Result<()> {
        for subject in self.name_subjects(account) {
            tx.clear_failures(&subject).await?;
        }
        Ok(tx.clear_account_failures(account.id).await?)
    }

    /// Whether a code was guessed wrong since the last right one.
    pub(in crate::identity) async fn has_wrong_codes(
        &self,
        conn: &mut Conn,
        account: &Account,
    ) -> Result<bool> {
        if !account.has_second_factor() {
            return Ok(false);
        }
        let failures = conn.failures(&wrong_codes_subject(account)).await?;
        Ok(failures.in_a_row > 0)
    }

    async fn note_wrong_code(&self, tx: &mut Tx<'_>, account: &Account) -> Result<()> {
        let subject = wrong_codes_subject(account);
        let failures = Failures {
            in_a_row: 1,
            recent: vec![self.clock.now()],
        };
        tx.save_failures(&subject, Some(account.id), &failures)
            .await?;
        Ok(())
    }

    fn refuse_if_full(&self, failures: &Failures) -> Result<()> {
        let now = self.clock.now();
        if let Some(&latest) = failures.recent.last()
            && self.locks(failures)
            && let Some(wait) = time_left(now, latest + LOCK_FOR)
        {
            return Err(Error::Locked(wait));
        }
        if let Some(&oldest) = failures.recent.iter().nth_back(MOST_IN_WINDOW - 1)
            && let Some(wait) = time_left(now, oldest + WINDOW)
        {
            return Err(Error::Throttled(wait));
        }
        Ok(())
    }

    /// Returns whether this failure locks something.
    async fn count_failure(
        &self,
        tx: &mut Tx<'_>,
        counts: Counts,
        account: Option<&Account>,
    ) -> Result<bool> {
        let mut locks = false;
        for (subject, mut failures) in counts.all {
            failures.in_a_row += 1;
            failures.recent.push(self.clock.now());
            let excess = failures.recent.len().saturating_sub(MOST_IN_WINDOW);
            failures.recent.drain(..excess);
            tx.save_failures(&subject, account.map(|account| account.id), &failures)
                .await?;
            locks |= self.locks(&failures);
        }
        Ok(locks)
    }

    fn locks(&self, failures: &Failures) -> bool {
        self.policy.lockout() && failures.in_a_row >= LOCK_AFTER
    }

    /// People type passwords into the name field, so a name is not stored as it is.
    fn name_subject(&self, name: &str) -> String {
        let start: String = name.chars().take(NAME_CHARACTERS).collect();
        let mac = self.keyring.mac("unknown name", &name_key(&start));
        format!("name:{}", mac.expose())
    }

    fn name_subjects(&self, account: &Account) -> Vec<String> {
        let names = std::iter::once(&account.username).chain(&account.email);
        names.map(|name| self.name_subject(name)).collect()
    }
}

/// Whether the account has a password of its own, or one that a directory checks.
async fn has_any_password(conn: &mut Conn, account: &Account) -> Result<bool> {
    if account.password_hash.is_some() {
        return Ok(true);
    }
    for link in conn.links_of(account.id).await? {
        let provider = conn.provider(link.provider).await?;
        if provider.is_some_and(|provider| provider.protocol == Protocol::Ldap) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn account_subject(account: &Account) -> String {
    format!("account:{}", account.id)
}

fn wrong_codes_subject(account: &Account) -> String {
    format!("codes:{}", account.id)
}

/// A lock that is not disclosed answers as a wrong password does. A provider's outage is reported
/// as it is for any other name.
fn secret_lock_rejection(original: Option<Rejection>) -> Rejection {
    let error = match original.map(|rejection| rejection.error) {
        Some(outage @ Error::Provider(_)) => outage,
        _ => Error::WrongCredentials,
    };
    Rejection {
        reason: "locked",
        error,
    }
}

/// `None` once `end` has come.
fn time_left(now: Timestamp, end: Timestamp) -> Option<Duration> {
    let left = now.until(end);
    (!left.is_zero()).then_some(left)
}
