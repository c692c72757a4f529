//! Finds Doorward's credentials in a request.

pub(super) mod backend;
pub(super) mod carriers;
pub(super) mod forgery;
mod install;
mod oauth;
pub(super) mod page_cookie;
mod request_headers;
mod statement;

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName};

use self::carriers::Carrier;
use self::forgery::refuse_forgery;
use super::{Gate, Visit};
use crate::identity::{Credential, Error, Grant, Result};
use crate::model::SessionKind;
use crate::web::authorization::{basic_password, bearer};

pub(crate) const API_KEY: HeaderName = HeaderName::from_static("x-api-key");

impl Gate {
    /// Authenticates the first valid credential. If none is valid, the error is that of the first.
    pub async fn identify(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
    ) -> Result<(Arc<Grant>, Carrier)> {
        let credentials = &self.identity.credentials;
        let authorization = headers.get(AUTHORIZATION);
        let password = authorization.and_then(basic_password);
        let in_authorization = authorization
            .and_then(bearer)
            .or(password.as_deref())
            .and_then(|text| credentials.recognise(text));
        let api_cookie = visit.api_cookie(headers);
        let key = headers.get(API_KEY).and_then(|key| key.to_str().ok());
        let dialect = visit.app.dialect;
        let candidates = [
            in_authorization.map(|credential| (credential, Carrier::Header)),
            api_cookie.map(|token| (Credential::AccessToken(token), Carrier::Cookie)),
            key.map(|key| (Credential::Key(key), Carrier::Header)),
            dialect.and_then(|dialect| dialect.find_credential(visit, headers)),
        ];

        let mut first_error = None;
        for (credential, carrier) in candidates.into_iter().flatten() {
            match self.authenticate(visit, credential).await {
                Ok(grant) => return Ok((grant, carrier)),
                Err(error) if error.is_outage() => return Err(error),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        if visit.takes_page_cookie(headers)
            && let Some(grant) = self.page_session(visit, headers).await?
        {
            return Ok((grant, Carrier::Cookie));
        }
        if !visit.takes_browser_session(headers) {
            return Err(first_error.unwrap_or(Error::NoCredential));
        }
        match self.browser_session(visit, headers).await {
            Ok(grant) => Ok((grant, Carrier::Cookie)),
            Err(error) if error.is_outage() => Err(error),
            Err(error) => Err(first_error.unwrap_or(error)),
        }
    }

    /// A session holds at one app and, where that has a wildcard host, at one exact host name.
    pub async fn authenticate(
        &self,
        visit: &Visit,
        credential: Credential<'_>,
    ) -> Result<Arc<Grant>> {
        let credentials = &self.identity.credentials;
        let grant = credentials
            .authenticate(visit.app.name(), credential)
            .await?;
        if let Some(session) = grant.caller.session()
            && session.host.as_deref() != visit.host_under_wildcard()
        {
            return Err(Error::BadCredential);
        }
        if grant.caller.grant().is_some() {
            Box::pin(self.check_delegation(visit, &grant.caller)).await?;
        }
        Ok(grant)
    }

    /// Like [`Self::identify`], but refuses a request that another origin may have forged.
    pub async fn caller_of(&self, visit: &Visit, headers: &HeaderMap) -> Result<Arc<Grant>> {
        let (grant, carrier) = self.identify(visit, headers).await?;
        refuse_forgery(visit, headers, carrier)?;
        Ok(grant)
    }

    /// The session behind the cookie that Doorward's sign-in page sets.
    pub async fn browser_session(&self, visit: &Visit, headers: &HeaderMap) -> Result<Arc<Grant>> {
        let mut found = Err(Error::NoCredential);
        for handle in self.own_cookies(headers, &visit.app.cookie) {
            let credential = Credential::Handle(SessionKind::Browser, handle);
            found = self.authenticate(visit, credential).await;
            if !matches!(found, Err(Error::BadCredential | Error::Disabled)) {
                break;
            }
        }
        found.map_err(Error::into_ended_session)
    }
}
