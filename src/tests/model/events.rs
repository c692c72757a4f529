//! The events, how often each comes, and which credential each needs.

use super::apps::{CODEX_LB, DOTNIFY, DUMB, FREESDN, MESHDASH, SIGN_IN_HOST};
use super::credential::{Credential, Kind};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    SignInOnPage(Kind),
    SignInAgain,
    SignInToApi,
    SignInAt(&'static str),
    /// To that app, or to any.
    HandOver(Option<&'static str>),
    HandOff(&'static str),
    /// For that kind of access token.
    Authorize(Kind),
    RefreshGrant,
    Refresh,
    ReuseRefreshToken,
    MakeKey(Kind),
    OverreachWithKey(Kind),
    AddPasskey,
    RemovePasskey,
    SignOut,
    SignOutEverywhere,
    ChangePassword,
    ChangeSharedPassword,
    AdminSignsOut,
    ChangeRole,
    Disable,
    Enable,
    Delete,
    Recreate,
    SwitchProvider,
    AddOrRemoveApp,
    Tick,
    ReachEndDate,
    Share,
    RevokeLink,
    Reload,
    ImportAgain,
    BackUp,
    Restore,
    Wait,
    /// For days or weeks, nothing is used but one session that derives from another.
    UseOneApp,
}

impl Event {
    /// How often each comes in a round.
    pub const WEIGHTED: &[(Self, usize)] = &[
        (Self::SignInOnPage(Kind::PasswordCookie), 2),
        (Self::SignInOnPage(Kind::PasskeyCookie), 4),
        (Self::SignInOnPage(Kind::ProviderCookie), 4),
        (Self::SignInAgain, 2),
        (Self::SignInToApi, 1),
        (Self::SignInAt(FREESDN), 3),
        (Self::SignInAt(DUMB), 3),
        (Self::SignInAt(DOTNIFY), 3),
        (Self::SignInAt(CODEX_LB), 2),
        (Self::SignInAt(MESHDASH), 3),
        (Self::HandOver(None), 3),
        (Self::HandOff(FREESDN), 2),
        (Self::HandOff(DUMB), 2),
        (Self::HandOff(DOTNIFY), 2),
        (Self::Authorize(Kind::UserinfoToken), 2),
        (Self::Authorize(Kind::AgentToken), 2),
        (Self::Authorize(Kind::OfflineAgentToken), 2),
        (Self::RefreshGrant, 2),
        (Self::Refresh, 3),
        (Self::ReuseRefreshToken, 1),
        (Self::MakeKey(Kind::Key), 2),
        (Self::MakeKey(Kind::ReadKey), 2),
        (Self::OverreachWithKey(Kind::Key), 1),
        (Self::OverreachWithKey(Kind::ReadKey), 1),
        (Self::AddPasskey, 2),
        (Self::RemovePasskey, 2),
        (Self::SignOut, 8),
        (Self::SignOutEverywhere, 2),
        (Self::ChangePassword, 2),
        (Self::ChangeSharedPassword, 1),
        (Self::AdminSignsOut, 2),
        (Self::ChangeRole, 2),
        (Self::Disable, 2),
        (Self::Enable, 5),
        (Self::AddOrRemoveApp, 3),
        (Self::Tick, 3),
        (Self::ReachEndDate, 1),
        (Self::Share, 2),
        (Self::RevokeLink, 1),
        (Self::Delete, 2),
        (Self::Recreate, 3),
        (Self::SwitchProvider, 2),
        (Self::Reload, 2),
        (Self::ImportAgain, 3),
        (Self::BackUp, 2),
        (Self::Restore, 1),
        (Self::Wait, 3),
        (Self::UseOneApp, 2),
    ];

    pub fn shuffled(rng: &mut fastrand::Rng) -> Vec<Self> {
        let mut events: Vec<_> = Self::WEIGHTED
            .iter()
            .flat_map(|(event, count)| vec![*event; *count])
            .collect();
        rng.shuffle(&mut events);
        events
    }

    /// Whether the event can be done with this credential.
    pub fn takes(self, credential: &Credential) -> bool {
        let kind = credential.kind;
        match self {
            Self::SignInAgain | Self::HandOver(_) | Self::Authorize(_) => {
                Kind::SIGN_IN_COOKIES.contains(&kind)
            }
            Self::HandOff(app) => kind == Kind::AppCookie && credential.app == app,
            Self::Refresh => kind.is_refresh_token() && !credential.is_spent,
            Self::RefreshGrant => kind == Kind::ClientRefresh && !credential.is_spent,
            Self::ReuseRefreshToken => credential.is_spent,
            Self::MakeKey(_) | Self::AddPasskey | Self::RemovePasskey => kind == Kind::ApiToken,
            Self::OverreachWithKey(wanted) => kind == wanted,
            // DUMB has no route for it.
            Self::SignOut => {
                !kind.is_refresh_token()
                    && !matches!(kind, Kind::DumbToken | Kind::HandedOffDumbToken)
            }
            // All but the API's own token must be refused.
            Self::SignOutEverywhere | Self::ChangePassword => {
                credential.app == SIGN_IN_HOST
                    || Kind::KEYS.contains(&kind)
                    || Kind::OF_CLIENTS.contains(&kind)
            }
            Self::ChangeSharedPassword => kind == Kind::CodexLbCookie,
            Self::UseOneApp => {
                kind == Kind::AppCookie || (kind.is_refresh_token() && !credential.is_spent)
            }
            _ => false,
        }
    }

    /// An event that gives a credential which this one takes.
    pub fn supplier(self) -> Option<Self> {
        match self {
            Self::SignInAgain | Self::HandOver(_) | Self::Authorize(_) => {
                Some(Self::SignInOnPage(Kind::PasswordCookie))
            }
            Self::HandOff(app) => Some(Self::HandOver(Some(app))),
            Self::Refresh => Some(Self::SignInAt(FREESDN)),
            Self::RefreshGrant => Some(Self::Authorize(Kind::AgentToken)),
            Self::ReuseRefreshToken => Some(Self::Refresh),
            Self::MakeKey(_) | Self::AddPasskey | Self::RemovePasskey => Some(Self::SignInToApi),
            Self::SignOutEverywhere | Self::ChangePassword => Some(Self::SignInToApi),
            Self::OverreachWithKey(kind) => Some(Self::MakeKey(kind)),
            Self::ChangeSharedPassword => Some(Self::SignInAt(CODEX_LB)),
            Self::UseOneApp => Some(Self::HandOver(None)),
            _ => None,
        }
    }
}
