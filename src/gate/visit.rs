//! The facts of a request as the outside world made it: which app, at which origin, from which address.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::USER_AGENT;
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, Method, Version};

use super::{App, Gate};
use crate::config::Config;
use crate::model::{Host, Origin, Source};
use crate::web::headers::entries;
use crate::web::peer::Peer;
use crate::web::request::{asks_to_upgrade, host, only_reads};
use crate::web::{browser, forwarding};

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
    /// Whether it could open a channel on which the client goes on sending, unjudged.
    pub(crate) is_socket: bool,
    /// Whether what an allow carries goes to the app alone. A verify reply could go to a client, unless the proxy has
    /// shown its secret.
    pub(crate) may_be_told_secrets: bool,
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
        let (apps, config) = (gate.apps.read(), &gate.config);
        let target = request
            .uri
            .path_and_query()
            .filter(|target| target.path().starts_with('/'));
        let target = target.ok_or(Unroutable::Malformed)?.clone();
        let forwarded = |name| {
            entries(&request.headers, name)
                .next()
                .filter(|_| peer.trusted)
        };
        let https = forwarded("x-forwarded-proto").map_or(peer.tls, forwarding::is_secure_scheme);
        let origin_of = |host: Host| {
            let is_public =
                |public: &Origin| public.https && Origin::new(true, host.clone()) == *public;
            Origin::new(
                https || config.public_url.as_ref().is_some_and(is_public),
                host,
            )
        };
        let mut origin = origin_of(host(request, peer).ok_or(Unroutable::Malformed)?);
        // A proxy sends the sign-in routes of all its apps to one listener.
        let find = |origin: &Origin| {
            apps.on(peer.listener, origin)
                .or_else(|| apps.with_host(origin).filter(|_| peer.trusted))
        };
        let mut app = find(&origin);
        // A proxy that passes the real Host on often leaves the client's X-Forwarded-Host alone, so Host comes first.
        if app.is_none_or(|app| app.config.host.is_none())
            && let Some(host) = forwarded("x-forwarded-host")
        {
            origin = origin_of(host.parse().map_err(|_| Unroutable::Malformed)?);
            app = find(&origin);
        }
        let visit = Self {
            app: app
                .ok_or_else(|| Unroutable::UnknownHost(origin.host.clone()))?
                .clone(),
            origin,
            method: request.method.clone(),
            target,
            address: forwarding::client_address(
                peer.address,
                &request.headers,
                &config.trusted_proxies,
            ),
            peer: peer.clone(),
            is_direct: true,
            // The built-in proxy switches to no other protocol, but an app behind the layer may.
            is_socket: browser::is_websocket(&request.headers)
                || config.embedded && asks_to_upgrade(&request.headers),
            may_be_told_secrets: true,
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

    fn is_answered_by_doorward(&self) -> bool {
        self.is_for_doorward()
            || self.app.is_portal()
            || self
                .app
                .routes
                .find(self.path())
                .is_some_and(|(route, _)| route.claims(&self.method))
    }

    /// Whether it is for Doorward's own front page. That also greets the visitors of an install without an app.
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

    pub fn is_at_sign_in_host(&self, config: &Config) -> bool {
        self.app.signs_in
            && config
                .public_url
                .as_ref()
                .is_some_and(|public| public.host == self.origin.host)
    }

    /// `public_url`, if that is where this browser must go to sign in.
    pub fn sign_in_elsewhere<'a>(&self, config: &'a Config) -> Option<&'a Origin> {
        config
            .public_url
            .as_ref()
            .filter(|_| !self.is_at_sign_in_host(config))
    }

    pub(crate) fn takes_api_cookie(&self) -> bool {
        self.app.config.speaks_native_api() || self.is_for_doorward()
    }

    pub fn is_from_allowed_origin(&self, headers: &HeaderMap) -> bool {
        browser::is_from_one_of(&self.app.config.allowed_origins, headers)
    }

    /// GET, HEAD or OPTIONS.
    pub fn only_reads(&self) -> bool {
        only_reads(&self.method)
    }

    /// Whether every sign says that the caller sits at this machine. HTTP/1.0 is what an unconfigured nginx speaks.
    pub fn is_local(&self, headers: &HeaderMap, config: &Config) -> bool {
        self.is_from_loopback(headers)
            && self.origin.host.is_loopback()
            && !browser::is_cross_origin(&self.origin, headers)
            && config.public_url.is_none()
            && config.trusted_proxies.is_empty()
    }

    /// A loopback peer that no proxy speaks for.
    pub(crate) fn is_from_loopback(&self, headers: &HeaderMap) -> bool {
        self.is_direct
            && self.peer.address.is_loopback()
            && self.version >= Version::HTTP_11
            && !headers.keys().any(forwarding::tells_of_a_proxy)
    }

    pub fn source(&self, headers: &HeaderMap) -> Source {
        let agent = headers
            .get(USER_AGENT)
            .map(|agent| String::from_utf8_lossy(agent.as_bytes()));
        Source {
            app: self.app.name().to_owned(),
            address: Some(self.address),
            user_agent: agent.map(|agent| {
                agent
                    .chars()
                    .filter(|c| !c.is_control())
                    .take(256)
                    .collect()
            }),
        }
    }
}
