//! A cookie for the requests on which a frontend cannot put its token: page loads, images, and the
//! frames of other apps that it embeds. It never opens the product's API, so a frontend that drops
//! its tokens has closed that.

use std::sync::Arc;

use axum::response::Response;
use http::HeaderMap;

use crate::gate::rules::{Match, path};
use crate::gate::{Call, Gate, Visit};
use crate::identity::{Credential, Error, Grant, Result};
use crate::web::browser;
use crate::web::cookies::{self, Cookie};

const PAGE: &str = "doorward_page";

/// Says that this browser's frontend was given tokens of its own.
const HANDED_OFF: &str = "doorward_handed_off";

/// The part of a product's site that a path belongs to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Area {
    /// The frontend sends its token here.
    Api,
    /// The frontend's own pages and files.
    Pages,
    /// Whole apps in frames, with their own writes and sockets.
    Embedded,
}

/// How a dialect that wants a page cookie describes its site. Paths are in lower case, without a
/// final slash.
pub(crate) trait SiteLayout: Sync {
    fn area(&self, path: &str) -> Area;

    /// Whether these headers could make the product's server hand a request for this path to an
    /// embedded app.
    fn may_divert(&self, path: &str, headers: &HeaderMap) -> bool;

    /// A redirect for a request without a credential, where that serves better than the usual
    /// refusal.
    fn detour(&self, visit: &Visit, headers: &HeaderMap) -> Option<Response>;
}

impl Visit {
    /// The dialect's own redirect instead of this refusal, if it has one.
    pub fn detour(&self, headers: &HeaderMap, refusal: &Error) -> Option<Response> {
        let layout = self.site_layout()?;
        if !refusal.asks_to_sign_in() {
            return None;
        }
        layout.detour(self, headers)
    }

    fn site_layout(&self) -> Option<&'static dyn SiteLayout> {
        let dialect = self.app.dialect?;
        let layout = dialect.site_layout()?;
        if self.is_for_doorward() {
            None
        } else {
            Some(layout)
        }
    }

    /// Whether an embedded app might get this request, though its path does not say so.
    pub(crate) fn may_be_diverted(&self, headers: &HeaderMap) -> bool {
        self.site_layout()
            .is_some_and(|layout| self.may_be_read_as(|path| layout.may_divert(path, headers)))
    }

    /// After a hand-off only the frontend's tokens open the API, since its Logout button cannot end
    /// our session.
    pub(crate) fn takes_browser_session(&self, headers: &HeaderMap) -> bool {
        let Some(layout) = self.site_layout() else {
            return true;
        };
        let name = self.cookie_name(HANDED_OFF);
        let is_handed_off = cookies::values(headers, &name).next().is_some();
        !is_handed_off || !self.may_be_read_as(|path| layout.area(path) == Area::Api)
    }

    pub(crate) fn takes_page_cookie(&self, headers: &HeaderMap) -> bool {
        let Some(layout) = self.site_layout() else {
            return false;
        };
        let is_plain_read = self.only_reads() && !browser::is_websocket(headers);
        !self.may_be_read_as(|path| match layout.area(path) {
            Area::Api => true,
            Area::Pages => !is_plain_read,
            Area::Embedded => false,
        })
    }

    /// Whether any reading of the path passes the test. A path with too many readings may be
    /// anything.
    fn may_be_read_as(&self, test: impl Fn(&str) -> bool) -> bool {
        let Some(readings) = path::folded_readings(self.path()) else {
            return true;
        };
        readings.iter().any(|path| test(path))
    }

    /// The name gets the same suffix as the session's cookie, which keeps apps on one host name
    /// apart.
    fn cookie_name(&self, stem: &str) -> String {
        self.app.cookie.replacen(cookies::SESSION, stem, 1)
    }
}

impl Gate {
    /// The session behind the page cookie, whatever the request is for. Only an outage is an error.
    pub async fn page_session(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
    ) -> Result<Option<Arc<Grant>>> {
        let name = visit.cookie_name(PAGE);
        for token in self.own_cookies(headers, &name) {
            let credential = Credential::PageToken(token);
            match self.authenticate(visit, credential).await {
                Ok(grant) => return Ok(Some(grant)),
                Err(error) if error.is_outage() => return Err(error),
                Err(_) => {}
            }
        }
        Ok(None)
    }
}

impl Call {
    /// Sets a page cookie that belongs to this access token's session, and ends when the token
    /// does.
    pub fn set_page_cookie(&self, access_token: &str, headers: &mut HeaderMap) {
        // Another site must not be able to sign this browser in to an account of its choice.
        if self.refuse_other_origins().is_ok() {
            self.put_page_cookie(access_token, headers);
        }
    }

    /// The same for a browser that signed in on Doorward's page, whose session then stops opening
    /// the API.
    pub fn hand_off_to_page_cookie(&self, access_token: &str, headers: &mut HeaderMap) {
        self.put_page_cookie(access_token, headers);
        let name = self.visit.cookie_name(HANDED_OFF);
        let lifetime = self.gate.config.sessions.lifetime;
        Cookie::new(&name, "1", lifetime).set(&self.visit.origin, headers);
    }

    fn put_page_cookie(&self, access_token: &str, headers: &mut HeaderMap) {
        let tokens = &self.identity().tokens;
        if let Some((token, lifetime)) = tokens.page_token(self.visit.app.name(), access_token) {
            let name = self.visit.cookie_name(PAGE);
            self.set_own_cookie(&name, token.expose(), lifetime, headers);
        }
    }
}

/// A dialect opens its frontend's files to anyone, and not an embedded app's files of the same
/// name.
pub(crate) fn close_diverted_paths<'a>(
    visit: &'a Visit,
    headers: &HeaderMap,
    rules: &mut [Match<'a>],
) {
    for matched in rules {
        if matched.rule.from_dialect && matched.is_public() && visit.may_be_diverted(headers) {
            matched.rule = &visit.app.fallback;
        }
    }
}
