//! The kinds of credential, and how a client sends each.

use std::fmt;

use super::apps::{FREESDN, SIGN_IN_HOST};
use crate::model::Timestamp;
use crate::tests::prelude::*;
use crate::web::cookies::ACCESS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// The sign-in host's cookie, by how the person signed in.
    PasswordCookie,
    PasskeyCookie,
    ProviderCookie,
    /// An app's cookie, from a hand-over.
    AppCookie,
    /// Of the native API at the sign-in host.
    ApiToken,
    FreeSdnToken,
    FreeSdnCookie,
    FreeSdnRefresh,
    DumbToken,
    DumbPageCookie,
    DumbRefresh,
    DotnifyToken,
    CodexLbCookie,
    MeshDashCookie,
    HandedOffFreeSdnCookie,
    HandedOffDumbToken,
    HandedOffDotnifyToken,
    Key,
    /// Its scopes allow reading only.
    ReadKey,
    /// A client's access token for no app.
    UserinfoToken,
    /// A client's access token for the app without a dialect.
    AgentToken,
    OfflineAgentToken,
    ClientRefresh,
}

impl Kind {
    pub const ALL: &[Self] = &[
        Self::PasswordCookie,
        Self::PasskeyCookie,
        Self::ProviderCookie,
        Self::AppCookie,
        Self::ApiToken,
        Self::FreeSdnToken,
        Self::FreeSdnCookie,
        Self::FreeSdnRefresh,
        Self::DumbToken,
        Self::DumbPageCookie,
        Self::DumbRefresh,
        Self::DotnifyToken,
        Self::CodexLbCookie,
        Self::MeshDashCookie,
        Self::HandedOffFreeSdnCookie,
        Self::HandedOffDumbToken,
        Self::HandedOffDotnifyToken,
        Self::Key,
        Self::ReadKey,
        Self::UserinfoToken,
        Self::AgentToken,
        Self::OfflineAgentToken,
        Self::ClientRefresh,
    ];
    pub const SIGN_IN_COOKIES: &[Self] = &[
        Self::PasswordCookie,
        Self::PasskeyCookie,
        Self::ProviderCookie,
    ];
    pub const REFRESH_TOKENS: &[Self] =
        &[Self::FreeSdnRefresh, Self::DumbRefresh, Self::ClientRefresh];
    pub const OF_CLIENTS: &[Self] = &[
        Self::UserinfoToken,
        Self::AgentToken,
        Self::OfflineAgentToken,
        Self::ClientRefresh,
    ];
    pub const KEYS: &[Self] = &[Self::Key, Self::ReadKey];

    pub fn is_refresh_token(self) -> bool {
        Self::REFRESH_TOKENS.contains(&self)
    }

    /// `None` for a credential that no cookie holds.
    pub fn cookie_name(self) -> Option<&'static str> {
        match self {
            Self::PasswordCookie | Self::PasskeyCookie | Self::ProviderCookie | Self::AppCookie => {
                Some("doorward_session")
            }
            Self::FreeSdnCookie | Self::HandedOffFreeSdnCookie => Some(ACCESS),
            Self::DumbPageCookie => Some("doorward_page"),
            Self::CodexLbCookie => Some("dashboard_session"),
            Self::MeshDashCookie => Some("access_token"),
            _ => None,
        }
    }

    /// For a token that ends sooner than its session.
    pub fn own_lifetime(self) -> Option<Duration> {
        match self {
            Self::ApiToken
            | Self::FreeSdnToken
            | Self::FreeSdnCookie
            | Self::HandedOffFreeSdnCookie => Some(MINUTE * 30),
            Self::DumbToken | Self::DumbPageCookie | Self::HandedOffDumbToken => Some(MINUTE * 60),
            Self::UserinfoToken | Self::AgentToken | Self::OfflineAgentToken => Some(MINUTE * 60),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub struct Credential {
    pub kind: Kind,
    /// The index of its session or key in the model.
    pub grant: usize,
    /// The app where it is used.
    pub app: &'static str,
    pub secret: String,
    pub expires_at: Timestamp,
    /// A refresh token that has been traded.
    pub is_spent: bool,
}

impl Credential {
    /// `client`, with this credential and no other. A reply that removes a cookie does not keep it
    /// from being replayed.
    pub fn carried_by(&self, client: Client) -> Client {
        match self.kind.cookie_name() {
            Some(name) => {
                client.set_cookie(name, &self.secret);
                client
            }
            None if Kind::KEYS.contains(&self.kind) => client.with("x-api-key", &self.secret),
            None => client.with("authorization", &format!("Bearer {}", self.secret)),
        }
    }

    /// A path that only a credential opens, and whose answer names the caller.
    pub fn guarded_path(&self) -> &'static str {
        match self.kind {
            Kind::UserinfoToken => "/_doorward/oauth/userinfo",
            _ if self.app == SIGN_IN_HOST => "/_doorward/api/v1/auth/me",
            Kind::DumbPageCookie => "/ui/service/",
            _ => "/api/v1/anything",
        }
    }

    pub fn refresh_route(&self) -> &'static str {
        if self.app == FREESDN {
            "POST /api/v1/auth/refresh"
        } else {
            "POST /api/auth/refresh"
        }
    }
}

impl fmt::Display for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} of grant {} at {}", self.kind, self.grant, self.app)
    }
}
