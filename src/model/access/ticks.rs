//! Ticks: who may open an app, as chosen on the pages. They lie on top of the app's rules, and only
//! ever narrow them.

use std::cmp::Reverse;

use uuid::Uuid;

use crate::model::named_enum;

named_enum! {
    /// Ordered by what they allow, least first. The names are stored in SQL.
    TickLevel {
        Closed = "none",
        /// Neither a write nor a socket.
        Read = "read",
        /// Whatever the rules allow.
        Open = "open",
    }
}

/// Whom a tick is for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum TickSubject {
    /// Every account of the app's organization that has no other tick there.
    Everyone,
    Group(String),
    Account(Uuid),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Tick {
    pub app: String,
    pub subject: TickSubject,
    pub level: TickLevel,
}

/// For one account, the tick that decides at each app. In order of app.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ticks(Vec<Tick>);

impl TickSubject {
    fn precedence(&self) -> u8 {
        match self {
            Self::Everyone => 0,
            Self::Group(_) => 1,
            Self::Account(_) => 2,
        }
    }
}

impl Ticks {
    /// Of all the ticks that concern an account, its own decides, or else the widest of its
    /// groups', or else everyone's.
    pub fn resolve(mut ticks: Vec<Tick>) -> Self {
        ticks.sort_by_key(|tick| Reverse((tick.subject.precedence(), tick.level)));
        ticks.sort_by(|a, b| a.app.cmp(&b.app));
        ticks.dedup_by(|later, first| later.app == first.app);
        ticks.shrink_to_fit();
        Self(ticks)
    }

    pub fn deciding(&self, app: &str) -> Option<&Tick> {
        let found = self.0.binary_search_by(|tick| tick.app.as_str().cmp(app));
        self.0.get(found.ok()?)
    }

    /// An app without ticks is left to its rules.
    pub fn level(&self, app: &str) -> TickLevel {
        self.deciding(app)
            .map_or(TickLevel::Open, |tick| tick.level)
    }
}
