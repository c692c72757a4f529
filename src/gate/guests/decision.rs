//! The access decision for a guest. A link is tried only for a request that is otherwise refused,
//! so a person who is signed in keeps their identity.

use std::sync::Arc;

use http::HeaderMap;

use super::cookie::has_guest_cookie;
use crate::gate::credentials::forgery::refuse_forgery;
use crate::gate::credentials::page_cookie::close_diverted_paths;
use crate::gate::rules::guest::{ONLY_READS, OUTSIDE_PATH, admit_guest};
use crate::gate::rules::{self, Match, RequestFacts};
use crate::gate::{App, Carrier, Gate, Holder, Pass, Visit};
use crate::identity::{Admin, Error, Guest, Result};
use crate::model::{GUEST_PREFIX, Host, overrides_method};
use crate::web::browser;

impl Gate {
    /// [`Self::authorize`], and after its refusal the request's guest links.
    pub(in crate::gate) async fn authorize_with_guests(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
    ) -> Result<Pass> {
        match self.authorize(visit, headers).await {
            Err(refusal) if !refusal.is_outage() && has_guest_cookie(headers) => {
                Box::pin(self.authorize_guest(visit, headers, refusal)).await
            }
            decision => decision,
        }
    }

    /// The guest as they stand now, if they would still be let through.
    pub(in crate::gate) async fn recheck_guest(
        &self,
        visit: &Visit,
        earlier: &Guest,
    ) -> Result<Arc<Guest>> {
        let found = self.identity.guests.by_id(earlier.link.id).await?;
        let host = visit.host_under_wildcard();
        let guest = found.filter(|guest| visit.app.takes_guest(guest, host));
        let guest = guest.ok_or(Error::BadCredential)?;
        check(&guest, visit, &HeaderMap::new())?;
        Ok(guest)
    }

    /// Why the guest of this name would be refused, if they would.
    pub(in crate::gate) async fn guests_refusal(
        &self,
        admin: &Admin,
        name: &str,
        app: &App,
        host: &Host,
        facts: &RequestFacts<'_>,
        matches: &[Match<'_>],
    ) -> Result<Option<String>> {
        admin.require_super()?;
        let id = name
            .strip_prefix(GUEST_PREFIX)
            .and_then(|id| id.parse().ok());
        let id = id.ok_or(Error::NotFound("link"))?;
        let host = app.config.has_wildcard_host().then_some(host.name.as_str());
        let found = self.identity.guests.by_id(id).await?;
        let Some(guest) = found.filter(|guest| app.takes_guest(guest, host)) else {
            let reason = "The link has ended, or is for another app or host.";
            return Ok(Some(reason.into()));
        };
        let refusal = admit_guest(&guest, app, facts, matches).err();
        Ok(refusal.map(|refusal| refusal.to_string()))
    }

    /// A page that no link opens keeps its `refusal`, so that the person can still sign in.
    async fn authorize_guest(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
        mut refusal: Error,
    ) -> Result<Pass> {
        let is_page_load = browser::is_page_load(&visit.method, headers);
        for guest in self.guests_of(visit, headers).await? {
            match check(&guest, visit, headers) {
                Ok(()) => {
                    return self
                        .complete(Pass::new(Holder::Guest(guest)), visit, headers)
                        .await;
                }
                Err(reason) if refusal.asks_to_sign_in() && !is_page_load => refusal = reason,
                Err(_) => {}
            }
        }
        Err(refusal)
    }

    /// Adds the statement, and refuses a path that is closed without a backend's credential.
    async fn complete(&self, mut pass: Pass, visit: &Visit, headers: &HeaderMap) -> Result<Pass> {
        if visit.app.config.headers.has_jwt() {
            pass.statement = self.statement(visit, &pass).await?;
        }
        let is_public = false;
        self.with_backend_credential(visit, headers, pass, is_public)
            .await
    }
}

fn check(guest: &Guest, visit: &Visit, headers: &HeaderMap) -> Result<()> {
    refuse_forgery(visit, headers, Carrier::Cookie)?;
    if !guest.link.write && overrides_method(visit.target.query()) {
        return Err(ONLY_READS);
    }
    if !guest.link.opens_whole_app() && visit.may_be_diverted(headers) {
        return Err(OUTSIDE_PATH);
    }
    let facts = RequestFacts::of(visit, headers);
    let mut matches = rules::matching(&visit.app, &facts)?;
    close_diverted_paths(visit, headers, &mut matches);
    admit_guest(guest, &visit.app, &facts, &matches)
}
