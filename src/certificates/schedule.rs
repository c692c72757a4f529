//! When a name is ordered, and what each outcome does to its row. Nothing here does I/O.

use std::time::Duration;

use super::acme::{Failure, validity};
use crate::config::{Acme, Config, DnsProvider};
use crate::model::{DAY, Digest, HOUR, MINUTE, Timestamp, random};
use crate::store::CertificateRow;

/// A node that is ordering keeps extending its lease by this much.
pub(super) const LEASE: Duration = Duration::from_secs(20);

/// The waits after failures in a row; the last repeats. No hour holds more than three attempts, of
/// which the first may validate twice. That leaves one of Let's Encrypt's five failed validations.
const BACK_OFF: [Duration; 4] = [
    Duration::from_secs(15),
    MINUTE.saturating_mul(5),
    HOUR,
    HOUR.saturating_mul(6),
];

/// An attempt that does not reach the authority spends none of its limits.
const LONGEST_UNREACHED_WAIT: Duration = MINUTE.saturating_mul(5);

/// Rate limits last a week at the most.
const LONGEST_RETRY_AFTER: Duration = DAY.saturating_mul(8);
const USUAL_ASK_PAUSE: Duration = HOUR.saturating_mul(6);
const LONGEST_ASK_PAUSE: Duration = HOUR.saturating_mul(12);
const ORDER_TIME: Duration = MINUTE.saturating_mul(10);
const SHORT_LIFE: Duration = DAY.saturating_mul(10);

/// The rules of renewal under this process's settings.
pub(super) struct Schedule {
    directory: String,
    /// The directory, and a digest of all that an operator might change to mend a failing order.
    settings: String,
    /// An order that takes longer has failed.
    pub order_time: Duration,
}

impl Schedule {
    pub fn new(acme: &Acme, config: &Config) -> Self {
        let mut settings = format!("{acme:?} {:?} {:?}", config.listen, config.redirect_from);
        // Secrets are not in the debug form.
        if let Some(DnsProvider::Rfc2136(server)) = acme.dns.as_ref().map(|dns| &dns.provider) {
            settings += server.secret.expose();
        }
        if let Some(account) = &acme.external_account {
            settings += account.hmac_key.expose();
        }
        let dns_wait = acme.dns.as_ref().and_then(|dns| dns.wait);
        Self {
            order_time: ORDER_TIME + dns_wait.unwrap_or_default(),
            directory: acme.directory.to_string(),
            settings: format!("{} {}", acme.directory, Digest::of(settings).to_hex()),
        }
    }

    /// The chain, unless it came from another authority than today's.
    pub fn current_chain<'a>(&self, row: &'a CertificateRow) -> Option<&'a str> {
        row.chain
            .as_deref()
            .filter(|_| row.issued_by == self.directory)
    }

    pub fn order_at(&self, row: &CertificateRow) -> Timestamp {
        let wanted_at = self.current_chain(row).map(|_| row.renew_at);
        let allowed_at = row.retry_at.max(row.leased_until);
        allowed_at.max(wanted_at.unwrap_or_default())
    }

    /// When to ask for the renewal window. An expired certificate has none.
    pub fn ask_at(&self, row: &CertificateRow, now: Timestamp) -> Option<Timestamp> {
        let (_, end) = validity(self.current_chain(row)?)?;
        (now < end).then_some(row.ask_at.max(row.leased_until))
    }

    /// Whether the wait stems from a failure under other settings, which these may have mended.
    pub fn has_outdated_wait(&self, row: &CertificateRow) -> bool {
        row.failures > 0 && row.tried_with != self.settings
    }

    /// Only another authority ends a wait that this one asked for.
    pub fn end_outdated_wait(&self, row: &mut CertificateRow, now: Timestamp) {
        if row.tried_with.split(' ').next() != Some(self.directory.as_str()) {
            row.held_until = Timestamp::default();
        }
        row.retry_at = row.held_until;
        row.leased_until = Timestamp::default();
        if row.held_until <= now {
            row.failures = 0;
        }
    }

    /// Counts the attempt as failed beforehand, so that a crash cannot shorten the wait.
    pub fn begin(&self, row: &mut CertificateRow, now: Timestamp) {
        row.failures += 1;
        row.retry_at = now + back_off(row.failures);
        row.tried_with = self.settings.clone();
        row.leased_until = now + LEASE;
    }

    pub fn succeed(&self, row: &mut CertificateRow, chain: &str, now: Timestamp) {
        let (start, end) = validity(chain).unwrap_or((now, now + DAY));
        let life = start.until(end);
        let left_at_renewal = if life < SHORT_LIFE {
            life / 2
        } else {
            life / 3
        };
        // A wrong clock, or a window that is always past, must not make one order follow another.
        let rest = match self.current_chain(row) {
            Some(_) => (life / 10).min(DAY),
            None => Duration::ZERO,
        };
        *row = CertificateRow {
            name: row.name.clone(),
            chain: Some(chain.to_owned()),
            issued_by: self.directory.clone(),
            renew_at: (end - left_at_renewal).max(now + life / 10),
            ask_at: now,
            retry_at: now + rest,
            ..CertificateRow::default()
        };
    }
}

/// What comes of an admin's wish to try a failed order again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Retry {
    Due,
    UnderWay,
    /// By the authority's `Retry-After`.
    HeldUntil(Timestamp),
}

pub(super) fn fail(row: &mut CertificateRow, failure: &Failure, now: Timestamp) {
    let mut wait = back_off(row.failures);
    if failure.is_unreached {
        wait = wait.min(LONGEST_UNREACHED_WAIT);
    }
    let held_until = |demanded: Duration| now + demanded.min(LONGEST_RETRY_AFTER);
    row.held_until = failure.retry_after.map(held_until).unwrap_or_default();
    row.retry_at = row.held_until.max(now + wait);
    row.last_error = Some(failure.why.clone());
    row.leased_until = Timestamp::default();
}

/// Ends our own part of the wait. The failures still count, so the next wait is no shorter.
pub(super) fn retry(row: &mut CertificateRow, now: Timestamp) -> Retry {
    if now < row.leased_until {
        return Retry::UnderWay;
    }
    row.retry_at = row.held_until.max(now);
    if now < row.held_until {
        return Retry::HeldUntil(row.held_until);
    }
    Retry::Due
}

/// Whether the row has nothing left to serve, and no node has tried the name for a day.
pub(super) fn is_spent(row: &CertificateRow, now: Timestamp) -> bool {
    let dates = row.chain.as_deref().and_then(validity);
    dates.is_none_or(|(_, end)| end <= now) && row.retry_at + DAY <= now
}

/// Renews at a random time in the authority's window, and never after the certificate's end.
pub(super) fn follow_window(row: &mut CertificateRow, start: Timestamp, end: Timestamp) {
    if !(start..=end).contains(&row.renew_at) {
        let share = f64::from(u16::from_le_bytes(random())) / f64::from(u16::MAX);
        row.renew_at = start + start.until(end).mul_f64(share);
    }
    if let Some((from, until)) = row.chain.as_deref().and_then(validity) {
        row.renew_at = row.renew_at.min(until - from.until(until) / 20);
    }
}

pub(super) fn ask_pause(retry_after: Option<Duration>) -> Duration {
    retry_after.map_or(USUAL_ASK_PAUSE, |it| it.clamp(MINUTE, LONGEST_ASK_PAUSE))
}

fn back_off(failures: i64) -> Duration {
    let step = usize::try_from(failures - 1).unwrap_or(0);
    BACK_OFF[step.min(BACK_OFF.len() - 1)]
}
