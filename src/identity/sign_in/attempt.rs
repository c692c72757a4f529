//! What goes into a sign-in, and what comes out of it.

use std::time::Duration;

use uuid::Uuid;

use super::address_limit::AddressLimit;
use super::guess::{Guess, Rejection, Target, Tested};
use crate::config::{AppConfig, SessionLimits};
use crate::identity::sessions::provider_session::ProviderSession;
use crate::model::{
    Account, AuthMethod, DAY, MINUTE, Secret, Session, SessionKind, Source, Timestamp,
};

/// What differs between the ways in.
#[derive(Clone, Copy)]
pub(crate) struct Door {
    pub kind: SessionKind,
    pub lifetime: Duration,
    /// The lifetime of each access token, where the door has those.
    pub access_life: Duration,
    pub limit: AddressLimit,
    /// How long a right password waits for its code.
    pub code_wait: Duration,
    /// How many wrong codes it survives.
    pub most_wrong_codes: u32,
    pub refresh_race: RefreshRace,
}

/// What happens to a refresh token that comes again moments after it was replaced.
#[derive(Clone, Copy)]
pub(crate) enum RefreshRace {
    /// It is refused, and its session goes on.
    Refuse,
    /// It gets the session's current tokens.
    Answer,
}

impl Door {
    pub const PAGES: Self = Self {
        kind: SessionKind::Browser,
        lifetime: SessionLimits::DEFAULT.lifetime,
        access_life: Duration::ZERO,
        limit: AddressLimit::Failures,
        code_wait: MINUTE.saturating_mul(5),
        most_wrong_codes: 5,
        refresh_race: RefreshRace::Refuse,
    };

    pub fn api(app: &AppConfig) -> Self {
        Self {
            kind: SessionKind::Api,
            lifetime: app.refresh_life,
            access_life: app.access_life,
            limit: AddressLimit::Attempts,
            ..Self::PAGES
        }
    }

    /// The settings give the lifetime of a browser's session. Other doors have their own.
    pub fn under(self, limits: SessionLimits) -> Self {
        if self.kind != SessionKind::Browser {
            return self;
        }
        Self {
            lifetime: limits.lifetime,
            ..self
        }
    }

    /// For someone who asked to be remembered.
    pub fn remembering(self, remember: bool) -> Self {
        if !remember {
            return self;
        }
        Self {
            lifetime: self.lifetime.max(DAY * 30),
            ..self
        }
    }
}

/// Who is trying to sign in, and through which door.
pub(crate) struct Attempt {
    pub door: Door,
    pub source: Source,
    /// The mark that an earlier sign-in left in this browser.
    pub device: Option<String>,
    /// At the sign-in host, which also admits accounts that are confined to some app.
    pub for_all_apps: bool,
    /// Set once a provider has stood in for the password, if it named its own session.
    pub provider_session: Option<ProviderSession>,
}

impl Attempt {
    pub(in crate::identity) fn admits(&self, account: &Account) -> bool {
        self.for_all_apps || !account.confined_away_from(&self.source.app)
    }

    pub(in crate::identity) fn guess<'a>(
        &'a self,
        target: Target<'a>,
        tested: Tested,
        rejection: Option<Rejection>,
    ) -> Guess<'a> {
        Guess {
            target,
            tested,
            limit: self.door.limit,
            source: &self.source,
            device: self.device.as_deref(),
            rejection,
        }
    }
}

/// Where a sign-in stands after its first factor.
pub(crate) enum Step {
    Done(Box<SignedIn>),
    /// The token that the second step takes. It opens nothing.
    SecondFactor(Secret),
}

/// A new session, and what the client keeps of it.
#[derive(Clone)]
pub(crate) struct SignedIn {
    pub account: Account,
    pub session: Session,
    pub secret: Secret,
    /// The mark that the browser gets, if this sign-in has earned it one.
    pub device: Option<Secret>,
}

impl SignedIn {
    /// How long the session had to live when it was made.
    pub fn time_left(&self) -> Duration {
        self.session.last_seen_at.until(self.session.expires_at)
    }
}

/// An account that has passed every check. Nothing else can be turned into a session.
pub(crate) struct Proven {
    pub(in crate::identity) account: Account,
    pub(in crate::identity) methods: Vec<AuthMethod>,
}

impl Proven {
    pub fn account(&self) -> &Account {
        &self.account
    }
}

pub(in crate::identity) fn new_session(
    now: Timestamp,
    account: &Account,
    two_factor: bool,
    attempt: &Attempt,
) -> Session {
    let Attempt { door, source, .. } = attempt;
    Session {
        id: Uuid::new_v4(),
        account: account.id,
        app: source.app.clone(),
        host: source.host.clone(),
        kind: door.kind,
        two_factor,
        address: source.address.map(|address| address.to_string()),
        user_agent: source.user_agent.clone(),
        created_at: now,
        last_seen_at: now,
        expires_at: now + door.lifetime,
        revoked: false,
        parent: None,
        generation: 0,
        rotations: Vec::new(),
        methods: Vec::new(),
        delegation: None,
    }
}
