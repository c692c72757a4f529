//! The reference model: who exists, what they hold, and when that ends. It shares no logic with the
//! server.

use std::sync::Arc;

use super::credential::{Credential, Kind};
use crate::model::{TickLevel, Timestamp};
use crate::tests::prelude::*;
use crate::tests::support::authenticator::Authenticator;

const NEVER: Timestamp = Timestamp(i64::MAX);
const BROWSER_IDLE: Duration = DAY.saturating_mul(7);

/// All that a backup holds, and the credentials that clients held at that time.
#[derive(Clone)]
pub struct Model {
    pub now: Timestamp,
    pub people: Vec<Person>,
    pub grants: Vec<Grant>,
    pub credentials: Vec<Credential>,
    pub provider_is_active: bool,
    pub has_stored_app: bool,
    pub links: Vec<Link>,
}

/// A guest link, and the cookie that its guest holds.
#[derive(Clone, Debug)]
pub struct Link {
    pub id: String,
    pub app: &'static str,
    pub cookie: String,
    pub expires_at: Timestamp,
    pub is_revoked: bool,
}

impl Link {
    pub fn is_live(&self, now: Timestamp) -> bool {
        !self.is_revoked && now < self.expires_at
    }
}

#[derive(Clone)]
pub struct Person {
    pub name: &'static str,
    pub password: String,
    pub role: Role,
    pub status: Status,
    /// At the app without a dialect.
    pub tick: TickLevel,
    /// The provider finds accounts by their address.
    pub has_email: bool,
    /// The person keeps the authenticator after the server has forgotten its passkey.
    pub authenticator: Option<Arc<Authenticator>>,
    /// The id of that authenticator's passkey, while it is registered.
    pub passkey: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Active,
    Disabled,
    Deleted,
}

/// A session or a key.
#[derive(Clone)]
pub struct Grant {
    pub owner: usize,
    pub kind: GrantKind,
    /// The sign-in that this grant derives from, which may be itself. Grants with one root are a
    /// family.
    root: usize,
    expires_at: Timestamp,
    last_used: Timestamp,
    is_revoked: bool,
}

/// The kind decides how long a grant lasts, and how to sign out of it.
#[derive(Clone, Debug, PartialEq)]
pub enum GrantKind {
    Browser,
    Api,
    Dumb,
    Dotnify,
    CodexLb,
    MeshDash,
    Client,
    Key { id: String, days: Option<u32> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Standing {
    Live,
    Revoked,
    Expired,
    RevokedAndExpired,
}

impl Person {
    pub fn new(name: &'static str) -> Self {
        Self {
            name,
            password: PASSWORD.into(),
            role: Role::Viewer,
            status: Status::Active,
            tick: TickLevel::Open,
            has_email: true,
            authenticator: None,
            passkey: None,
        }
    }

    pub fn imported(name: &'static str) -> Self {
        Self {
            has_email: false,
            ..Self::new(name)
        }
    }

    pub fn is_active(&self) -> bool {
        self.status == Status::Active
    }
}

impl GrantKind {
    fn end_from(&self, start: Timestamp) -> Timestamp {
        match self {
            Self::Browser | Self::Dumb | Self::Client => start + DAY * 30,
            Self::Api | Self::Dotnify | Self::MeshDash => start + DAY * 7,
            Self::CodexLb => start + MINUTE * 720,
            Self::Key { days, .. } => days.map_or(NEVER, |days| start + DAY * days),
        }
    }
}

impl Grant {
    fn ends_at(&self) -> Timestamp {
        match self.kind {
            GrantKind::Browser => self.expires_at.min(self.last_used + BROWSER_IDLE),
            _ => self.expires_at,
        }
    }
}

impl Model {
    /// Adds a grant that is its own root, and returns its index.
    pub fn grant(&mut self, owner: usize, kind: GrantKind) -> usize {
        let root = self.grants.len();
        let expires_at = kind.end_from(self.now);
        self.grants.push(Grant {
            owner,
            kind,
            root,
            expires_at,
            last_used: self.now,
            is_revoked: false,
        });
        root
    }

    /// A session that ends with the family of `parent`, and no later than `parent` was to.
    pub fn derive(&mut self, parent: usize, kind: GrantKind) -> usize {
        let parent = self.grants[parent].clone();
        let derived = self.grant(parent.owner, kind);
        let grant = &mut self.grants[derived];
        grant.root = parent.root;
        grant.expires_at = grant.expires_at.min(parent.expires_at);
        derived
    }

    /// A client's grant that lasts as long as the browser's sign-in.
    pub fn grant_to_client(&mut self, browser: usize) -> usize {
        self.derive(self.grants[browser].root, GrantKind::Client)
    }

    pub fn grant_offline(&mut self, browser: usize) -> usize {
        self.grant(self.grants[browser].owner, GrantKind::Client)
    }

    pub fn is_root(&self, grant: usize) -> bool {
        self.grants[grant].root == grant
    }

    pub fn issue(&mut self, kind: Kind, grant: usize, app: &'static str, secret: String) {
        let expires_at = match kind.own_lifetime() {
            Some(lifetime) => self.now + lifetime,
            None if kind == Kind::ClientRefresh => NEVER,
            None => self.grants[grant].expires_at,
        };
        let credential = Credential {
            kind,
            grant,
            app,
            secret,
            expires_at,
            is_spent: false,
        };
        println!(
            "    gives {} the {credential}",
            self.owner(&credential).name
        );
        self.credentials.push(credential);
    }

    pub fn owner(&self, credential: &Credential) -> &Person {
        &self.people[self.grants[credential.grant].owner]
    }

    pub fn standing(&self, credential: &Credential) -> Standing {
        let grant = &self.grants[credential.grant];
        let root = &self.grants[grant.root];
        let is_revoked = grant.is_revoked || root.is_revoked || !self.owner(credential).is_active();
        let ends_at = credential
            .expires_at
            .min(grant.ends_at())
            .min(root.ends_at());
        let is_expired = ends_at <= self.now;
        match (is_revoked, is_expired) {
            (false, false) => Standing::Live,
            (true, false) => Standing::Revoked,
            (false, true) => Standing::Expired,
            (true, true) => Standing::RevokedAndExpired,
        }
    }

    pub fn is_live(&self, credential: &Credential) -> bool {
        self.standing(credential) == Standing::Live
    }

    /// Using an app is using the sign-in that its session derives from.
    pub fn note_use(&mut self, grant: usize) {
        let root = self.grants[grant].root;
        self.grants[grant].last_used = self.now;
        self.grants[root].last_used = self.now;
    }

    /// A refresh starts the session's lifetime again, up to the end of its root.
    pub fn renew(&mut self, grant: usize) {
        let root = self.grants[grant].root;
        let limit = if root == grant {
            NEVER
        } else {
            self.grants[root].expires_at
        };
        let renewed = &mut self.grants[grant];
        renewed.expires_at = renewed.kind.end_from(self.now).min(limit);
        self.note_use(grant);
    }

    /// Makes `root` the root of the family of `member`.
    pub fn move_family(&mut self, member: usize, root: usize) {
        let former = self.grants[member].root;
        for grant in self.grants.iter_mut().filter(|grant| grant.root == former) {
            grant.root = root;
        }
    }

    pub fn end_grant(&mut self, grant: usize) {
        self.grants[grant].is_revoked = true;
    }

    pub fn end_family(&mut self, member: usize) {
        let root = self.grants[member].root;
        self.grants[root].is_revoked = true;
    }

    pub fn end_sessions(&mut self, owner: usize, except: Option<usize>) {
        for (index, grant) in self.grants.iter_mut().enumerate() {
            let is_session = !matches!(grant.kind, GrantKind::Key { .. });
            if grant.owner == owner && is_session && except != Some(index) {
                grant.is_revoked = true;
            }
        }
    }

    pub fn end_sessions_and_keys(&mut self, owner: usize) {
        for grant in &mut self.grants {
            if grant.owner == owner {
                grant.is_revoked = true;
            }
        }
    }

    /// The store is as it was at the backup, and knows nothing of what was granted since.
    pub fn restore(&mut self, backup: &Self) {
        let known = backup.grants.len();
        let mut restored = Self {
            now: self.now,
            ..backup.clone()
        };
        let later_grants = self.grants.drain(known..).map(|grant| Grant {
            is_revoked: true,
            ..grant
        });
        restored.grants.extend(later_grants);
        let later_credentials = self
            .credentials
            .drain(..)
            .filter(|credential| credential.grant >= known);
        restored.credentials.extend(later_credentials);
        *self = restored;
    }
}
