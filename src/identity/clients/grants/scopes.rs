//! What a client asks for: scopes, and perhaps a protected app.

use serde::{Deserialize, Serialize};

use super::refusal::{ErrorCode, OAuthResult};
use crate::model::{Access, Client, Session, app_of_scope, app_scope};

pub(super) const OPENID: &str = "openid";
pub(super) const PROFILE: &str = "profile";
pub(super) const EMAIL: &str = "email";
pub(super) const GROUPS: &str = "groups";
pub(super) const OFFLINE_ACCESS: &str = "offline_access";

/// All scopes but those of apps.
pub(crate) const SCOPES: [&str; 5] = [OPENID, PROFILE, EMAIL, GROUPS, OFFLINE_ACCESS];

/// The protected app that a grant's tokens open.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Audience {
    pub origin: String,
    pub app: String,
    /// The one host name at which they hold, if the app has a wildcard host.
    pub host: Option<String>,
}

/// As much of a request as its client may have.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Requested {
    pub scopes: Vec<String>,
    pub audience: Option<Audience>,
}

impl Requested {
    /// Unknown scopes are dropped, as OpenID Connect asks. So are those that describe the person,
    /// for a client that registered itself.
    pub fn new(
        client: &Client,
        scope: Option<&str>,
        audience: Option<Audience>,
    ) -> OAuthResult<Self> {
        if client.is_self_registered() && audience.is_none() {
            return Err(ErrorCode::InvalidTarget.because(
                "A client that registered itself must send resource, with the address of an app \
                 that has oauth = true.",
            ));
        }
        let asked: Vec<&str> = scope.unwrap_or_default().split(' ').collect();
        let mut scopes: Vec<String> = SCOPES
            .into_iter()
            .filter(|scope| asked.contains(scope))
            .filter(|scope| *scope == OFFLINE_ACCESS || !client.is_self_registered())
            .map(str::to_owned)
            .collect();
        let app = audience.as_ref().map(|audience| audience.app.as_str());
        scopes.extend(app_scopes(&asked, app)?);
        Ok(Self { scopes, audience })
    }

    /// The origin of the app that it asks for.
    pub fn resource(&self) -> Option<&str> {
        let audience = self.audience.as_ref()?;
        Some(&audience.origin)
    }
}

/// Asking for none of an app's scopes gives both.
fn app_scopes(asked: &[&str], app: Option<&str>) -> OAuthResult<Vec<String>> {
    let mut named_apps = asked.iter().filter_map(|scope| app_of_scope(scope));
    if named_apps.any(|named| Some(named) != app) {
        return Err(ErrorCode::InvalidScope
            .because("The scope of an app needs that app's address as resource."));
    }
    let Some(app) = app else {
        return Ok(Vec::new());
    };
    let mut scopes = vec![app_scope(app, Access::Read), app_scope(app, Access::Write)];
    let is_asked = |scope: &String| asked.contains(&scope.as_str());
    if scopes.iter().any(is_asked) {
        scopes.retain(is_asked);
    }
    Ok(scopes)
}

/// Which of its grant's scopes an access token has: a bit for each, by its place in the list.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(in crate::identity) struct ScopeMask(u8);

impl ScopeMask {
    pub(super) const ALL: Self = Self(u8::MAX);

    /// For a refresh that names `scope`. Many clients repeat their first request there, with the
    /// scopes that were dropped from it, so only one that could have been granted is an error.
    pub(super) fn narrowing(
        client: &Client,
        granted: &[String],
        scope: Option<&str>,
    ) -> OAuthResult<Self> {
        let Some(scope) = scope else {
            return Ok(Self::ALL);
        };
        let mut bits = 0;
        for asked in scope.split(' ') {
            let is_grantable = app_of_scope(asked).is_some()
                || (SCOPES.contains(&asked) && !client.is_self_registered());
            match granted.iter().position(|scope| scope == asked) {
                Some(place) => bits |= 1 << place,
                None if is_grantable => {
                    let why = format!("A refresh cannot add the scope {asked}.");
                    return Err(ErrorCode::InvalidScope.because(why));
                }
                None => {}
            }
        }
        // As in the first request, naming none of the app's scopes leaves them as they are.
        let of_app = Self::of_app(granted);
        if bits & of_app == 0 {
            bits |= of_app;
        }
        Ok(Self(bits))
    }

    fn of_app(granted: &[String]) -> u8 {
        let places = granted.iter().enumerate();
        places
            .filter(|(_, scope)| app_of_scope(scope).is_some())
            .map(|(place, _)| 1 << place)
            .sum()
    }

    pub fn narrow(self, mut grant: Session) -> Session {
        if let Some(delegation) = &mut grant.delegation {
            delegation.scopes = self.apply(&delegation.scopes);
        }
        grant
    }

    pub(super) fn apply(self, granted: &[String]) -> Vec<String> {
        let places = granted.iter().zip(0..u8::BITS);
        places
            .filter(|(_, place)| self.0 & (1 << place) != 0)
            .map(|(scope, _)| scope.clone())
            .collect()
    }
}
