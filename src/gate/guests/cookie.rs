//! A browser keeps a cookie for each link that it has opened, named after the link's id.

use std::sync::Arc;

use http::HeaderMap;
use uuid::Uuid;

use crate::gate::rules::guest::landing_path;
use crate::gate::{App, Call, Gate, Visit};
use crate::identity::{Guest, Result};
use crate::model::Secret;
use crate::web::cookies::{self, Cookie};

const PREFIX: &str = "doorward_guest_";
/// How many links one browser holds at one host name.
const MOST_LINKS: usize = 16;

impl Gate {
    /// The guests that the request's cookies stand for at this app.
    pub(super) async fn guests_of(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
    ) -> Result<Vec<Arc<Guest>>> {
        let mut guests = Vec::new();
        for (link, value) in held(headers) {
            let guest = self.identity.guests.by_cookie(link, value).await?;
            guests.extend(guest.filter(|guest| visit.is_for(guest)));
        }
        Ok(guests)
    }
}

impl Visit {
    fn is_for(&self, guest: &Guest) -> bool {
        self.app.takes_guest(guest, self.host_under_wildcard())
    }
}

impl App {
    /// Whether the link is this app's, at this host of its wildcard, and its maker may still open
    /// the app.
    pub(super) fn takes_guest(&self, guest: &Guest, host: Option<&str>) -> bool {
        let link = &guest.link;
        let has_maker_access = guest.maker.as_ref().is_none_or(|it| self.has_member(it));
        link.app == self.name() && link.host.as_deref() == host && has_maker_access
    }
}

impl Call {
    /// Sets the cookie of the link with this secret, and returns the path to go on to. `None` if
    /// this app has no such link, or no longer.
    pub async fn open_guest_link(
        &self,
        secret: &Secret,
        headers: &mut HeaderMap,
    ) -> Result<Option<String>> {
        let guests = &self.identity().guests;
        let found = guests.by_secret(secret).await?;
        let Some(guest) = found.filter(|guest| self.visit.is_for(guest)) else {
            return Ok(None);
        };
        let link = &guest.link;
        guests.record_opening(link, &self.source()).await?;
        self.make_room_for(link.id, headers).await?;
        let name = cookie_name(link.id);
        let life = self.identity().now().until(link.expires_at);
        Cookie::new(&name, guest.cookie.expose(), life).set(&self.visit.origin, headers);
        Ok(Some(landing_path(link)))
    }

    /// Removes the cookies of links that have ended and, if that is not enough, the oldest.
    async fn make_room_for(&self, new: Uuid, headers: &mut HeaderMap) -> Result<()> {
        let guests = &self.identity().guests;
        let mut kept = Vec::new();
        let mut removed = Vec::new();
        for (link, value) in held(&self.headers) {
            if link == new {
                continue;
            }
            if guests.is_own_cookie(link, value) && guests.by_id(link).await?.is_none() {
                removed.push(link);
            } else {
                kept.push(link);
            }
        }
        if kept.len() == MOST_LINKS {
            removed.push(kept[0]);
        }
        for link in removed {
            Cookie::removal(&cookie_name(link)).set(&self.visit.origin, headers);
        }
        Ok(())
    }
}

pub(super) fn has_guest_cookie(headers: &HeaderMap) -> bool {
    cookies::pairs(headers).any(|pair| pair.starts_with(PREFIX.as_bytes()))
}

fn cookie_name(link: Uuid) -> String {
    format!("{PREFIX}{}", link.simple())
}

/// The link and the value of each guest cookie. Browsers send the oldest first.
fn held(headers: &HeaderMap) -> Vec<(Uuid, &str)> {
    let found = cookies::pairs(headers).filter_map(parse);
    found.take(MOST_LINKS).collect()
}

fn parse(pair: &[u8]) -> Option<(Uuid, &str)> {
    let (name, value) = cookies::split(pair);
    let id = name.strip_prefix(PREFIX.as_bytes())?;
    let link = Uuid::try_parse_ascii(id).ok()?;
    let value = str::from_utf8(value).ok()?;
    Secret::has_generated_form(value).then_some((link, value))
}
