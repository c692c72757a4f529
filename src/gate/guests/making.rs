//! Makes a guest link for one of the apps, and works out its address.

use std::sync::Arc;

use http::Method;

use crate::gate::rules::guest::{admit_guest, landing_path, parse_path};
use crate::gate::rules::{self, RequestFacts};
use crate::gate::{App, Gate, Visit};
use crate::identity::{Admin, Error, NewGuestLink, Result};
use crate::model::{GuestLink, Host, Origin, Secret, TickLevel};

/// The route at an app's own host that trades a link for a cookie.
pub(crate) const GUEST_ROUTE: &str = "/_doorward/guest";

pub(crate) struct MadeGuestLink {
    pub link: GuestLink,
    /// Holds the link's secret.
    pub url: Secret,
    /// Why a guest will not get to see the page that the link leads to.
    pub warning: Option<String>,
}

impl Gate {
    /// The app of that name, for an admin who may manage its links.
    pub fn app_to_share(&self, admin: &Admin, name: &str) -> Result<Arc<App>> {
        admin.require_super()?;
        let app = self.apps.read().named(name).cloned();
        app.filter(|app| !app.is_portal())
            .ok_or(Error::NotFound("app"))
    }

    /// `visit` is the admin's own request, from which the app's address follows.
    pub async fn add_guest_link(
        &self,
        admin: &Admin,
        app: &App,
        new: NewGuestLink,
        visit: Option<&Visit>,
    ) -> Result<MadeGuestLink> {
        if let Some(maker) = admin.caller() {
            app.require_member(maker)?;
            if new.write && maker.ticks.level(app.name()) == TickLevel::Read {
                let why = "You may only read this app, and so may your guests.";
                return Err(Error::invalid("write", why));
            }
        }
        let origin = self.link_origin(app, new.host.as_deref(), visit)?;
        let is_wildcard = app.config.has_wildcard_host();
        let checked = NewGuestLink {
            path: new.path.as_deref().map(parse_path).transpose()?,
            host: is_wildcard.then(|| origin.host.name.clone()),
            ..new
        };
        let links = &self.identity.guest_links;
        let (link, secret) = links.add(admin, app.name(), checked).await?;
        let url = format!("{origin}{GUEST_ROUTE}?token={}", secret.expose());
        let warning = self.landing_warning(app, &link, visit).await;
        Ok(MadeGuestLink {
            link,
            url: url.into(),
            warning,
        })
    }

    fn link_origin(&self, app: &App, host: Option<&str>, visit: Option<&Visit>) -> Result<Origin> {
        let usual = match visit {
            Some(visit) => visit.origin_of(app),
            None => self.origin_by_settings(app),
        };
        let Some(text) = host else {
            if usual.host.is_wildcard() {
                let why = format!("Name the one host under {} to open.", usual.host.name);
                return Err(Error::invalid("host", why));
            }
            return Ok(usual);
        };
        let mut host: Host = text
            .parse()
            .map_err(|_| Error::invalid("host", "Give a host name, like nas.lan."))?;
        host.port = host.port.or(usual.host.port);
        let origin = Origin::new(usual.https, host);
        let named = self.apps.read().with_host(&origin).cloned();
        let is_anothers =
            app.config.has_wildcard_host() && named.is_none_or(|named| named.name() != app.name());
        if is_anothers || !app.config.answers_at(&origin) {
            return Err(Error::invalid(
                "host",
                "This app does not answer at that host.",
            ));
        }
        Ok(origin)
    }

    /// Where the app is found, when there is no request to go by.
    fn origin_by_settings(&self, app: &App) -> Origin {
        let is_behind_proxy = !self.config.trusted_proxies.is_empty();
        let own = self.public_url().unwrap_or_else(|| {
            let name = match app.listener.ip() {
                address if address.is_unspecified() => "localhost".into(),
                address if address.is_ipv6() => format!("[{address}]"),
                address => address.to_string(),
            };
            let has_own_port = !is_behind_proxy || app.config.host.is_none();
            let port = has_own_port.then_some(app.listener.port());
            let https = self.config.speaks_https() || app.config.tls.is_some() || !has_own_port;
            Origin::new(https, Host { name, port })
        });
        if app.signs_in {
            return own;
        }
        let mut origin = own;
        let own_port = match app.config.listen {
            Some(_) => Some(app.listener.port()),
            None => origin.host.port,
        };
        origin.host.port = own_port;
        if let Some(host) = &app.config.host {
            origin.host.name = host.name.clone();
            origin.host.port = host.port.or(own_port);
        }
        Origin::new(origin.https, origin.host)
    }

    /// The link exists by now and its secret is shown only once, so nothing here may fail.
    async fn landing_warning(
        &self,
        app: &App,
        link: &GuestLink,
        visit: Option<&Visit>,
    ) -> Option<String> {
        let guest = self.identity.guests.by_id(link.id).await.ok()??;
        let path = landing_path(link);
        let address = visit.map_or([0, 0, 0, 0].into(), |visit| visit.address);
        let facts = RequestFacts::plain(&Method::GET, &path, address);
        let matches = rules::matching(app, &facts).ok()?;
        if matches.iter().all(|matched| matched.is_public()) {
            return None;
        }
        let refusal = admit_guest(&guest, app, &facts, &matches).err()?;
        Some(format!(
            "The app's rules keep a guest from {}. {refusal}",
            link.path
        ))
    }
}
