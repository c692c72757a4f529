//! The plain listener of `tls.redirect_from`. No request on it reaches an app or a sign-in.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use http::header::HOST;
use http::request::Parts;
use http::{HeaderMap, Method, StatusCode};

use crate::certificates::local;
use crate::gate::Unroutable;
use crate::model::Host;
use crate::pages::paths::{ROOT_PAGE, ROOT_PEM};
use crate::server::dispatch::unroutable;
use crate::server::site::Site;
use crate::web::headers::put;
use crate::web::peer::Peer;
use crate::web::{reply, request};

const ASSETS: &str = "/_doorward/assets/";

impl Site {
    pub(in crate::server) async fn answer_plain(
        &self,
        mut request: Parts,
        peer: &Peer,
    ) -> Response {
        if let Some(answer) = self.answer_challenge(&request).await {
            return answer;
        }
        if let Some(peer) = self.reroute_to_root(&mut request, peer) {
            return self.serve(request, Body::empty(), &peer).await;
        }
        let response = match self.https_address(&request, peer) {
            Ok(location) => reply::redirect(StatusCode::PERMANENT_REDIRECT, &location),
            Err(why) => unroutable(&request, &why),
        };
        self.own_reply(response, &request.headers)
    }

    fn https_address(&self, request: &Parts, peer: &Peer) -> Result<String, Unroutable> {
        let host = request::host(request, peer).ok_or(Unroutable::Malformed)?;
        let target = match request.uri.path_and_query() {
            Some(target) if target.as_str().starts_with('/') => target,
            _ => return Err(Unroutable::Malformed),
        };
        let named = self.gate.apps.read().https_origin_of_named(&host);
        let origin = named.or_else(|| {
            let of_any_host = self.gate.apps.read().https_origin_of_unnamed(&host);
            of_any_host.filter(|_| self.is_own_name(&host, peer.listener))
        });
        match origin {
            Some(origin) => Ok(format!("{origin}{target}")),
            None => Err(Unroutable::UnknownHost(host)),
        }
    }

    /// An app without a host answers at any name, but we send nobody to a stranger's public one.
    fn is_own_name(&self, host: &Host, listener: SocketAddr) -> bool {
        let name = host.bare_name();
        host.is_loopback()
            || local::is_private(name)
            || name.parse() == Ok(listener.ip())
            || self.gate.identity.certificates.covers(name)
    }

    /// A new device may know only the server's address, so the host that it names does not count.
    /// Turns a request for the root into one to the first app, without any of its headers, and
    /// returns its peer there. Other requests are left alone.
    pub(in crate::server) fn reroute_to_root(
        &self,
        request: &mut Parts,
        peer: &Peer,
    ) -> Option<Arc<Peer>> {
        if !self.gate.config.local_ca || !asks_for_root(request) {
            return None;
        }
        let app = self.gate.apps.read().with_portal().first().cloned()?;
        let host = match &app.config.host {
            Some(host) => host.to_string().replace('*', "www"),
            None => app.listener.to_string(),
        };
        request.headers = HeaderMap::new();
        put(&mut request.headers, HOST, &host);
        if let Some(target) = request.uri.path_and_query() {
            request.uri = target.clone().into();
        }
        Some(Arc::new(Peer {
            tls: true,
            ..Peer::new(peer.address, app.listener, &self.gate.config)
        }))
    }
}

/// A device that does not trust the root yet can fetch it only over plain HTTP.
fn asks_for_root(request: &Parts) -> bool {
    let path = request.uri.path();
    let is_offered = [ROOT_PAGE, ROOT_PEM].contains(&path) || path.starts_with(ASSETS);
    is_offered && matches!(request.method, Method::GET | Method::HEAD)
}
