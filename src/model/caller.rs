//! Sessions, and who a request comes from once its credential has been checked.

use std::net::IpAddr;
use std::time::Duration;

use uuid::Uuid;

use super::{Account, DAY, FIRST_ORGANIZATION, Organization, Timestamp};

super::named_enum! {
    /// The door that a session came through. Its credentials work through no other.
    SessionKind {
        Browser = "browser",
    }
}

/// One sign-in on one device.
#[derive(Clone, Debug)]
pub(crate) struct Session {
    pub id: Uuid,
    pub account: Uuid,
    pub app: String,
    pub kind: SessionKind,
    pub two_factor: bool,
    pub address: Option<String>,
    pub user_agent: Option<String>,
    pub created_at: Timestamp,
    pub last_seen_at: Timestamp,
    pub expires_at: Timestamp,
    pub revoked: bool,
}

impl Session {
    const BROWSER_IDLE: Duration = DAY.saturating_mul(7);

    /// When the session ends unless it is used before then.
    pub fn ends_at(&self) -> Timestamp {
        match self.kind {
            SessionKind::Browser => self.expires_at.min(self.last_seen_at + Self::BROWSER_IDLE),
        }
    }

    pub fn is_live(&self, now: Timestamp) -> bool {
        !self.revoked && now < self.ends_at()
    }
}

/// An account, as proved by a live credential.
#[derive(Debug)]
pub(crate) struct Caller {
    pub account: Account,
    pub organization: Option<Organization>,
    pub session: Session,
}

impl Caller {
    /// Whether the account is in the app's organization (the first, if it names none) and not confined elsewhere.
    pub fn belongs_to(&self, app: &str, organization: Option<&str>) -> bool {
        let is_its = |own: &Organization| organization.map_or(own.id == FIRST_ORGANIZATION, |slug| own.slug == slug);
        !self.account.confined_away_from(app) && self.organization.as_ref().is_some_and(|own| own.active && is_its(own))
    }
}

/// Where a request came from, for throttles, the session list and the audit trail. Empty for the command line.
#[derive(Clone, Debug, Default)]
pub(crate) struct Source {
    pub app: String,
    pub address: Option<IpAddr>,
    pub user_agent: Option<String>,
}
