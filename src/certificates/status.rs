//! What admins are told of each name's certificate.

use std::time::Duration;

use super::acme::validity;
use crate::model::{DAY, Timestamp};
use crate::store::CertificateRow;

/// From this many failures in a row, admins are warned. That is about an hour after the first, or
/// ten minutes if the authority cannot be reached.
const FAILURES_TO_WARN: u32 = 4;

const CUT_SHORT: &str = "Doorward stopped in the middle of the last order.";

/// Nothing renews a file's certificate, so admins are warned this long before its end.
const FILE_NOTICE: Duration = DAY.saturating_mul(7);

#[derive(Clone, Debug)]
pub(crate) struct NameStatus {
    pub name: String,
    pub source: Source,
    /// The wildcard whose certificate serves this name. All else here is that wildcard's.
    pub wildcard: Option<String>,
    /// `None` until there is a certificate. For the local authority's, it is the root's end.
    pub ends_at: Option<Timestamp>,
    pub next_attempt_at: Option<Timestamp>,
    /// Since the last order that succeeded.
    pub failures: u32,
    pub last_error: Option<String>,
    /// The last order failed, and only our own back-off holds up the next.
    pub can_retry: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    File,
    Acme,
    LocalCa,
    /// Nothing in the settings can serve the name.
    None,
}

impl NameStatus {
    pub(super) fn new(name: &str, source: Source) -> Self {
        Self {
            name: name.to_owned(),
            source,
            ends_at: None,
            next_attempt_at: None,
            failures: 0,
            last_error: None,
            wildcard: None,
            can_retry: false,
        }
    }

    pub(super) fn of_order(row: &CertificateRow, now: Timestamp) -> Self {
        let ends_at = row.chain.as_deref().and_then(validity).map(|(_, end)| end);
        // An attempt is counted as failed while it is still under way.
        let is_under_way = now < row.leased_until;
        let failures = row.failures - i64::from(is_under_way);
        let was_cut_short = !is_under_way && row.leased_until != Timestamp::default();
        let last_error = if was_cut_short {
            Some(CUT_SHORT.into())
        } else {
            row.last_error.clone()
        };
        let next_attempt_at = match row.failures {
            0 => row.renew_at.max(row.retry_at),
            _ => row.retry_at,
        };
        Self {
            ends_at,
            next_attempt_at: Some(next_attempt_at.max(now)),
            failures: u32::try_from(failures).unwrap_or(0),
            last_error,
            can_retry: row.failures > 0 && !is_under_way && row.held_until <= now,
            ..Self::new(&row.name, Source::Acme)
        }
    }

    /// Whether there is a certificate that has not ended.
    pub fn is_served(&self, now: Timestamp) -> bool {
        match self.source {
            Source::File | Source::LocalCa => self.ends_at.is_none_or(|end| now < end),
            Source::Acme => self.ends_at.is_some_and(|end| now < end),
            Source::None => false,
        }
    }

    pub fn keeps_failing(&self) -> bool {
        self.failures >= FAILURES_TO_WARN
    }

    /// The source, the end and the failures, in one line for an admin.
    pub fn summary(&self, now: Timestamp) -> String {
        let mut source = self.source.label().to_owned();
        if let Some(wildcard) = &self.wildcard {
            source += &format!(" for {wildcard}");
        }
        let mut summary = match (self.source, self.ends_at) {
            (Source::None, _) => "no certificate".into(),
            (Source::LocalCa, None) => format!("{source}, renewed as needed"),
            (Source::LocalCa, Some(end)) => {
                format!(
                    "{source}, renewed as needed until the root's end on {}",
                    end.date()
                )
            }
            (_, Some(end)) if end <= now => format!("{source}, expired on {}", end.date()),
            (_, Some(end)) => format!("{source}, valid until {}", end.date()),
            (Source::File, None) => source,
            (Source::Acme, None) => format!("{source}, no certificate yet"),
        };
        match self.failures {
            0 => {}
            1 => summary += "; the last order failed",
            failures => summary += &format!("; {failures} orders in a row have failed"),
        }
        if let Some(next) = self.next_attempt_at.filter(|next| now < *next) {
            summary += &match now.until(next).as_secs().div_ceil(60) {
                minutes @ ..120 => format!("; next order in {minutes} min"),
                minutes @ ..2880 => format!("; next order in {} h", minutes / 60),
                _ => format!("; next order on {}", next.date()),
            };
        }
        summary
    }

    pub fn needs_attention(&self, now: Timestamp) -> bool {
        match self.source {
            Source::File => self.ends_at.is_some_and(|end| end < now + FILE_NOTICE),
            Source::Acme => {
                let is_served = self.ends_at.is_some_and(|end| now < end);
                self.keeps_failing() || (self.failures > 0 && !is_served)
            }
            Source::LocalCa => !self.is_served(now),
            Source::None => true,
        }
    }
}

/// The local authority's certificates are renewed for as long as its root lasts.
pub(crate) fn add_root_end(names: &mut [NameStatus], end: Option<Timestamp>) {
    for name in names.iter_mut().filter(|it| it.source == Source::LocalCa) {
        name.ends_at = end;
    }
}

impl Source {
    pub fn label(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Acme => "ACME",
            Self::LocalCa => "local authority",
            Self::None => "none",
        }
    }
}
