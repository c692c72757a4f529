//! Sessions, API keys, and who a request comes from once its credential has been checked.

use std::net::IpAddr;
use std::time::Duration;

use uuid::Uuid;

use crate::model::{
    Account, AuthMethod, Delegation, FIRST_ORGANIZATION, Organization, Ticks, Timestamp,
    app_of_scope, named_enum,
};

named_enum! {
    /// The form of a session's credentials. They work in no other form, and at no other app.
    ///
    /// The names are stored in SQL. Each is that of the first product to use the form.
    SessionKind {
        /// Doorward's own cookie.
        Browser = "browser",
        /// The access and refresh tokens of the native API.
        Api = "api",
        /// Access and refresh tokens with few claims, whose subject is the username.
        ShortJwt = "dumb",
        /// The session's secret as a bearer token.
        Opaque = "dotnify",
        /// The session's secret, sealed in a cookie.
        Sealed = "codex-lb",
        /// The session's secret, in a token under a key that the app knows too.
        AppSigned = "meshdash",
        /// A client's grant, with its access and refresh tokens.
        OAuth = "oauth",
    }
}

/// One sign-in on one device.
#[derive(Clone, Debug)]
pub(crate) struct Session {
    pub id: Uuid,
    pub account: Uuid,
    pub app: String,
    /// The one host name at which it holds, if its app has a wildcard host.
    pub host: Option<String>,
    pub kind: SessionKind,
    pub two_factor: bool,
    pub address: Option<String>,
    pub user_agent: Option<String>,
    pub created_at: Timestamp,
    pub last_seen_at: Timestamp,
    pub expires_at: Timestamp,
    pub revoked: bool,
    /// The session at the sign-in host that this one was handed over from. They end together.
    pub parent: Option<Uuid>,
    /// How often its refresh token has been replaced.
    pub generation: i64,
    /// When the latest replacements happened, oldest first.
    pub rotations: Vec<Timestamp>,
    /// Empty if it is not known.
    pub methods: Vec<AuthMethod>,
    /// Present exactly if the kind is `OAuth`. Boxed, since most sessions have none.
    pub delegation: Option<Box<Delegation>>,
}

impl Session {
    /// When the session ends unless it is used before then. Only a browser's ends by being idle.
    pub fn ends_at(&self, idle_limit: Duration) -> Timestamp {
        match self.kind {
            SessionKind::Browser => self.expires_at.min(self.last_seen_at + idle_limit),
            _ => self.expires_at,
        }
    }

    pub fn is_live(&self, now: Timestamp, idle_limit: Duration) -> bool {
        !self.revoked && now < self.ends_at(idle_limit)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct ApiKey {
    pub id: Uuid,
    pub account: Uuid,
    /// The only app that accepts the key. If `None`, every app does.
    pub app: Option<String>,
    pub name: String,
    pub description: Option<String>,
    /// The start of its text, to recognise it by.
    pub prefix: String,
    /// Empty for a key that may do whatever its owner may.
    pub scopes: Vec<String>,
    /// Whether the session that made it had passed a second factor.
    pub two_factor: bool,
    pub created_at: Timestamp,
    pub last_used_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    pub revoked: bool,
}

impl ApiKey {
    pub fn is_live(&self, now: Timestamp) -> bool {
        !self.revoked && self.expires_at.is_none_or(|end| now < end)
    }
}

/// An account, as proved by a live credential.
#[derive(Debug)]
pub(crate) struct Caller {
    pub account: Account,
    pub organization: Option<Organization>,
    pub proof: Proof,
    pub ticks: Ticks,
}

#[derive(Debug)]
pub(crate) enum Proof {
    Session(Session),
    Key(ApiKey),
}

impl Caller {
    pub fn session(&self) -> Option<&Session> {
        match &self.proof {
            Proof::Session(session) => Some(session),
            Proof::Key(_) => None,
        }
    }

    /// The session and its terms, if the caller is a client that acts for the account.
    pub fn grant(&self) -> Option<(&Session, &Delegation)> {
        let session = self.session()?;
        Some((session, session.delegation.as_deref()?))
    }

    pub fn two_factor(&self) -> bool {
        match &self.proof {
            Proof::Session(session) => session.two_factor,
            Proof::Key(key) => key.two_factor,
        }
    }

    /// The ceiling of a scoped key, or of a client's grant.
    pub fn scopes(&self) -> Option<&[String]> {
        match &self.proof {
            Proof::Key(key) => (!key.scopes.is_empty()).then_some(&key.scopes),
            Proof::Session(session) => Some(&session.delegation.as_ref()?.scopes),
        }
    }

    /// No wildcard expands in a scope.
    pub fn is_in_scope(&self, permission: &str) -> bool {
        self.scopes()
            .is_none_or(|scopes| scopes.iter().any(|scope| scope == permission))
    }

    /// By the account's present role, or by its being let into `app`.
    pub fn role_holds(&self, permission: &str, app: &str) -> bool {
        self.account.role.holds(permission) || app_of_scope(permission) == Some(app)
    }

    /// Whether the account is in the app's organization (the first, if it names none) and not
    /// confined elsewhere.
    pub fn belongs_to(&self, app: &str, organization: Option<&str>) -> bool {
        let Some(own) = &self.organization else {
            return false;
        };
        let is_same_organization = match organization {
            Some(slug) => own.slug == slug,
            None => own.id == FIRST_ORGANIZATION,
        };
        is_same_organization && own.active && !self.account.confined_away_from(app)
    }
}

/// Where a request came from, for throttles, the session list and the audit trail. Empty for the
/// command line.
#[derive(Clone, Debug, Default)]
pub(crate) struct Source {
    pub app: String,
    /// The host name, if the app has a wildcard host.
    pub host: Option<String>,
    pub address: Option<IpAddr>,
    pub user_agent: Option<String>,
}
