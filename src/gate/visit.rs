//! The facts of a request as the outside world made it: which app, at which origin, from which
//! address.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::USER_AGENT;
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, Method, Version};

use super::{App, Apps, Gate};
use crate::config::Config;
use crate::model::{Host, Origin, Source};
use crate::web::forwarding::{FORWARDED_HOST, FORWARDED_PROTO};
use crate::web::headers::entries;
use crate::web::peer::Peer;
use crate::web::request::{asks_to_upgrade, host, only_reads};
use crate::web::{browser, cookies, forwarding};

const MAX_USER_AGENT_CHARS: usize = 256;

#[derive(Clone)]
pub(crate) struct Visit {
    pub app: Arc<App>,
    pub origin: Origin,
    pub method: Method,
    /// Exactly as it was sent.
    pub target: PathAndQuery,
    /// The client's, seen through trusted proxies.
    pub address: IpAddr,
    pub peer: Arc<Peer>,
    /// Whether the request came to us as a whole, or a proxy only asks about it.
    pub is_direct: bool,
    /// Whether it could open a channel on which the client goes on sending, unchecked.
    pub(crate) is_socket: bool,
    /// Whether what an allow carries goes to the app alone. A verify reply could go to a client,
    /// unless the proxy has shown its secret.
    pub(crate) may_receive_secrets: bool,
    pub(crate) version: Version,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unroutable {
    #[error("The request must name one valid host, and a path that starts with a slash.")]
    Malformed,
    #[error("No app is set up for the host {0}.")]
    UnknownHost(Host),
}

impl Visit {
    pub fn new(request: &Parts, peer: &Arc<Peer>, gate: &Gate) -> Result<Self, Unroutable> {
        Self::among(&gate.apps.read(), request, peer, &gate.config)
    }

    /// What the request would be if these were the apps.
    pub fn among(
        apps: &Apps,
        request: &Parts,
        peer: &Arc<Peer>,
        config: &Config,
    ) -> Result<Self, Unroutable> {
        let headers = &request.headers;
        let target = match request.uri.path_and_query() {
            Some(target) if target.path().starts_with('/') => target.clone(),
            _ => return Err(Unroutable::Malformed),
        };
        let (app, origin) = resolve_app(request, peer, apps)?;
        let address = forwarding::client_address(peer.address, headers, &config.trusted_proxies);
        // The built-in proxy switches to no other protocol, but an app behind the layer may.
        let is_socket =
            browser::is_websocket(headers) || config.embedded && asks_to_upgrade(headers);
        let visit = Self {
            app,
            origin,
            method: request.method.clone(),
            target,
            address,
            peer: peer.clone(),
            is_direct: true,
            is_socket,
            may_receive_secrets: true,
            version: request.version,
        };
        if !visit.is_on_apps_listener() && !visit.is_answered_by_doorward() {
            return Err(Unroutable::UnknownHost(visit.origin.host));
        }
        Ok(visit)
    }

    pub(crate) fn is_on_apps_listener(&self) -> bool {
        self.peer.listener == self.app.listener
    }

    pub(super) fn is_answered_by_doorward(&self) -> bool {
        self.is_for_doorward()
            || self.resource_path().is_some()
            || self.app.is_portal()
            || self.app.claims_route(&self.method, self.path())
    }

    /// Whether it is for Doorward's own front page. That also greets the visitors of an install
    /// without an app.
    pub fn is_for_front_page(&self) -> bool {
        let is_welcomed =
            self.app.config.dialect_is_implied && matches!(self.method, Method::GET | Method::HEAD);
        self.path() == "/" && (self.app.is_portal() || is_welcomed)
    }

    pub fn path(&self) -> &str {
        self.target.path()
    }

    pub fn is_for_doorward(&self) -> bool {
        self.path() == "/_doorward" || self.path().starts_with("/_doorward/")
    }

    /// The one in force, whether a setting names it or an admin has chosen it.
    pub fn public_url(&self) -> Option<&Origin> {
        self.app.public_url.as_ref()
    }

    pub fn is_at_sign_in_host(&self) -> bool {
        self.app.signs_in
            && self
                .public_url()
                .is_some_and(|public| public.host == self.origin.host)
    }

    /// `public_url`, if that is where this browser must go to sign in.
    pub fn sign_in_elsewhere(&self) -> Option<&Origin> {
        if self.is_at_sign_in_host() {
            return None;
        }
        self.public_url()
    }

    /// The native API's access token, on the apps and paths that take it from a cookie.
    pub(super) fn api_cookie<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        if self.app.config.speaks_native_api() || self.is_for_doorward() {
            cookies::values(headers, cookies::ACCESS).next()
        } else {
            None
        }
    }

    pub fn is_from_allowed_origin(&self, headers: &HeaderMap) -> bool {
        browser::is_from_one_of(&self.app.config.allowed_origins, headers)
    }

    /// GET, HEAD or OPTIONS.
    pub fn only_reads(&self) -> bool {
        only_reads(&self.method)
    }

    /// Whether every sign says that the caller sits at this machine. HTTP/1.0 is what an
    /// unconfigured nginx speaks.
    pub fn is_local(&self, headers: &HeaderMap, config: &Config) -> bool {
        self.is_from_loopback(headers)
            && self.origin.host.is_loopback()
            && !browser::is_cross_origin(&self.origin, headers)
            && self.public_url().is_none()
            && config.trusted_proxies.is_empty()
    }

    /// A loopback peer that no proxy speaks for.
    pub(crate) fn is_from_loopback(&self, headers: &HeaderMap) -> bool {
        self.is_direct
            && self.peer.address.is_loopback()
            && self.version >= Version::HTTP_11
            && !headers.keys().any(forwarding::is_proxy_header)
    }

    /// The host name, if it is one of the many that the app's wildcard stands for.
    pub fn host_under_wildcard(&self) -> Option<&str> {
        let is_wildcard = self.app.config.has_wildcard_host();
        is_wildcard.then_some(&self.origin.host.name)
    }

    /// Where this client finds an app, as far as the settings tell. A wildcard host stays one.
    pub fn origin_of(&self, app: &App) -> Origin {
        let mut origin = self.origin.clone();
        let is_here = app.name() == self.app.name();
        if is_here && app.config.has_wildcard_host() {
            return origin;
        }
        let is_behind_proxy = self.peer.trusted;
        let shares_listener = app.config.listen.is_none();
        match &app.config.host {
            Some(host) if host.port.is_some() || (is_behind_proxy && shares_listener) => {
                origin.host.name = host.name.clone();
                origin.host.port = host.port.or(origin.host.port);
            }
            Some(host) if shares_listener => origin.host.name = host.name.clone(),
            host if !is_here => {
                if let Some(host) = host {
                    origin.host.name = host.name.clone();
                }
                origin.host.port = Some(app.listener.port());
            }
            _ => {}
        }
        Origin::new(origin.https, origin.host)
    }

    pub fn source(&self, headers: &HeaderMap) -> Source {
        Source {
            app: self.app.name().to_owned(),
            host: self.host_under_wildcard().map(str::to_owned),
            address: Some(self.address),
            user_agent: user_agent(headers),
        }
    }
}

/// The app that a request is for, and the origin at which the client reached it.
fn resolve_app(
    request: &Parts,
    peer: &Peer,
    apps: &Apps,
) -> Result<(Arc<App>, Origin), Unroutable> {
    let https = match forwarded(request, peer, &FORWARDED_PROTO) {
        Some(scheme) => forwarding::is_secure_scheme(scheme),
        None => peer.tls,
    };
    let named_host = host(request, peer).ok_or(Unroutable::Malformed)?;
    let mut origin = outside_origin(named_host, https, apps);
    let mut app = find_app(apps, peer, &origin);

    // A proxy that passes the real Host on often leaves the client's X-Forwarded-Host alone, so
    // Host comes first.
    if app.is_none_or(|app| app.config.host.is_none())
        && let Some(forwarded_host) = forwarded(request, peer, &FORWARDED_HOST)
    {
        let forwarded_host = forwarded_host.parse().map_err(|_| Unroutable::Malformed)?;
        origin = outside_origin(forwarded_host, https, apps);
        app = find_app(apps, peer, &origin);
    }
    match app {
        Some(app) => Ok((app.clone(), origin)),
        None => Err(Unroutable::UnknownHost(origin.host)),
    }
}

fn find_app<'a>(apps: &'a Apps, peer: &Peer, origin: &Origin) -> Option<&'a Arc<App>> {
    match apps.on(peer.listener, origin) {
        // A proxy sends the sign-in routes of all its apps to one listener.
        None if peer.trusted => apps.with_host(origin),
        found => found,
    }
}

/// The last entry of a forwarding header, which counts only if a trusted proxy sent it.
fn forwarded<'a>(request: &'a Parts, peer: &Peer, name: &HeaderName) -> Option<&'a str> {
    if !peer.trusted {
        return None;
    }
    entries(&request.headers, name).next()
}

/// The host of an HTTPS `public_url` counts as HTTPS, however the request reached us.
fn outside_origin(host: Host, https: bool, apps: &Apps) -> Origin {
    let is_public = |public: &Origin| public.https && Origin::new(true, host.clone()) == *public;
    let https = https || apps.public_url().is_some_and(is_public);
    Origin::new(https, host)
}

/// Shortened and without control characters, so that it is safe to store and show.
fn user_agent(headers: &HeaderMap) -> Option<String> {
    let text = String::from_utf8_lossy(headers.get(USER_AGENT)?.as_bytes());
    let printable = text.chars().filter(|c| !c.is_control());
    Some(printable.take(MAX_USER_AGENT_CHARS).collect())
}
