//! Finds Doorward's credentials in a request.

pub(super) mod backend;
mod forgery;
pub(super) mod page_cookie;

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName};

use self::forgery::refuse_forgery;
use super::{Gate, Visit};
use crate::identity::{Credential, Error, Grant, Result};
use crate::model::SessionKind;
use crate::web::authorization::{basic_password, bearer};
use crate::web::cookies;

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
    pub async fn identify(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
    ) -> Result<(Arc<Grant>, Carrier)> {
        let authorization = headers.get(AUTHORIZATION);
        let password = authorization.and_then(basic_password);
        let explicit = authorization
            .and_then(bearer)
            .or(password.as_deref())
            .and_then(|text| self.identity.credentials.recognise(text));
        let api_cookie = visit
            .takes_api_cookie()
            .then(|| cookies::values(headers, cookies::ACCESS).next())
            .flatten();
        let key = headers
            .get(API_KEY)
            .and_then(|key| key.to_str().ok())
            .map(Credential::Key);
        let carried = [
            explicit.map(|credential| (credential, Carrier::Header)),
            api_cookie.map(|token| (Credential::AccessToken(token), Carrier::Cookie)),
            key.map(|credential| (credential, Carrier::Header)),
            visit
                .app
                .dialect
                .and_then(|dialect| dialect.carried(visit, headers)),
        ];
        let mut first = None;
        for (credential, carrier) in carried.into_iter().flatten() {
            match self
                .identity
                .credentials
                .authenticate(visit.app.name(), credential)
                .await
            {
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
            found = self
                .identity
                .credentials
                .authenticate(
                    visit.app.name(),
                    Credential::Handle(SessionKind::Browser, handle),
                )
                .await;
            if !matches!(found, Err(Error::BadCredential | Error::Disabled)) {
                break;
            }
        }
        found.map_err(Error::into_ended_session)
    }
}
