//! Finds Doorward's credentials in a request, and takes them out of it again for the app.

pub(super) mod backend;
pub(super) mod page_cookie;

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::AUTHORIZATION;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Gate, Visit};
use crate::identity::{Credential, Error, Grant, Result};
use crate::model::SessionKind;
use crate::web::{browser, cookies};

pub(crate) const API_KEY: HeaderName = HeaderName::from_static("x-api-key");

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Carrier {
    /// The caller chose to send it.
    Header,
    /// The browser sends it by itself, whoever made the request.
    Cookie,
}

impl Gate {
    /// The first credential that holds. If none does, the error is that of the first.
    pub async fn identify(&self, visit: &Visit, headers: &HeaderMap) -> Result<(Arc<Grant>, Carrier)> {
        let authorization = headers.get(AUTHORIZATION);
        let password = authorization.and_then(basic_password);
        let explicit =
            authorization.and_then(bearer).or(password.as_deref()).and_then(|text| self.identity.recognise(text));
        let api_cookie = visit.takes_api_cookie().then(|| cookies::values(headers, cookies::ACCESS).next()).flatten();
        let key = headers.get(API_KEY).and_then(|key| key.to_str().ok()).map(Credential::Key);
        let carried = [
            explicit.map(|credential| (credential, Carrier::Header)),
            api_cookie.map(|token| (Credential::AccessToken(token), Carrier::Cookie)),
            key.map(|credential| (credential, Carrier::Header)),
            visit.app.dialect.and_then(|dialect| dialect.carried(visit, headers)),
        ];
        let mut first = None;
        for (credential, carrier) in carried.into_iter().flatten() {
            match self.identity.authenticate(visit.app.name(), credential).await {
                Ok(grant) => return Ok((grant, carrier)),
                Err(error) if error.is_outage() => return Err(error),
                Err(error) => first = first.or(Some(error)),
            }
        }
        if visit.takes_page_cookie(headers)
            && let Some(grant) = self.page_session(visit, headers).await?
        {
            return Ok((grant, Carrier::Cookie));
        }
        if !visit.takes_browser_session(headers) {
            return Err(first.unwrap_or(Error::NoCredential));
        }
        match self.browser_session(visit, headers).await {
            Ok(grant) => Ok((grant, Carrier::Cookie)),
            Err(error) => Err(first.filter(|_| !error.is_outage()).unwrap_or(error)),
        }
    }

    /// Like [`Self::identify`], but refuses a request that another origin may have forged.
    pub async fn caller_of(&self, visit: &Visit, headers: &HeaderMap) -> Result<Arc<Grant>> {
        let (grant, carrier) = self.identify(visit, headers).await?;
        refuse_forgery(visit, headers, carrier).map(|()| grant)
    }

    pub async fn browser_session(&self, visit: &Visit, headers: &HeaderMap) -> Result<Arc<Grant>> {
        let mut found = Err(Error::NoCredential);
        // A sibling host or a script can plant a cookie of the same name, which must not hide the real one.
        for handle in cookies::values(headers, &visit.app.cookie).take(4) {
            found =
                self.identity.authenticate(visit.app.name(), Credential::Handle(SessionKind::Browser, handle)).await;
            if !matches!(found, Err(Error::BadCredential | Error::Disabled)) {
                break;
            }
        }
        found.map_err(Error::into_ended_session)
    }

    /// Whether the header holds a credential of ours that the app must not see.
    pub(crate) fn is_withheld(&self, visit: &Visit, value: &HeaderValue) -> bool {
        let password = basic_password(value);
        let text = bearer(value).or(password.as_deref()).or_else(|| value.to_str().ok());
        text.is_some_and(|text| self.withholds(visit, text))
    }

    /// The target, less each query value that is a credential of ours.
    pub(crate) fn target_for_app(&self, visit: &Visit) -> Option<PathAndQuery> {
        let is_ours = |pair: &&str| pair.split_once('=').is_some_and(|(_, value)| self.withholds(visit, value));
        let Some(query) = visit.target.query().filter(|query| query.split('&').any(|pair| is_ours(&pair))) else {
            return Some(visit.target.clone());
        };
        let kept = query.split('&').filter(|pair| !is_ours(pair)).collect::<Vec<_>>().join("&");
        format!("{}{}{kept}", visit.path(), if kept.is_empty() { "" } else { "?" }).parse().ok()
    }

    fn withholds(&self, visit: &Visit, text: &str) -> bool {
        match self.identity.recognise(text) {
            Some(Credential::Key(_)) => true,
            other => other.is_some() && !visit.app.config.pass_token,
        }
    }
}

/// Refuses a request that another origin's page may have made the browser send.
fn refuse_forgery(visit: &Visit, headers: &HeaderMap, carrier: Carrier) -> Result<()> {
    let has_api_cookie = || visit.takes_api_cookie() && cookies::values(headers, cookies::ACCESS).next().is_some();
    if !visit.only_reads() && has_api_cookie() && !browser::repeats_csrf_cookie(headers) {
        return Err(Error::Forbidden("The X-CSRF-Token header must repeat the freesdn_csrf cookie."));
    }
    if carrier == Carrier::Cookie && browser::rides_on_cookie(visit, headers) {
        return Err(Error::Forbidden(
            "This request comes from another origin. If the app should take it, list that one in allowed_origins.",
        ));
    }
    Ok(())
}

pub(crate) fn bearer(authorization: &HeaderValue) -> Option<&str> {
    after_scheme(authorization, "bearer")
}

fn basic_password(authorization: &HeaderValue) -> Option<String> {
    let pair = BASE64_STANDARD.decode(after_scheme(authorization, "basic")?).ok()?;
    Some(String::from_utf8_lossy(&pair).split_once(':')?.1.to_owned())
}

fn after_scheme<'a>(authorization: &'a HeaderValue, wanted: &str) -> Option<&'a str> {
    let (scheme, rest) = authorization.to_str().ok()?.split_once([' ', '\t'])?;
    scheme.eq_ignore_ascii_case(wanted).then(|| rest.trim())
}
