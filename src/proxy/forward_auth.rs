//! Answers a reverse proxy that asks whether to let a request through. Each proxy has its own route, which reads one
//! fixed set of headers and never falls back on another.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::{AUTHORIZATION, COOKIE};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::headers::{self, IDENTITY};
use super::identity_headers;
use super::withheld::is_withheld;
use crate::gate::{API_KEY, BackendCredential, Gate, Pass, Visit};
use crate::identity::Error;
use crate::model::Origin;
use crate::web::headers::put;
use crate::web::peer::Peer;
use crate::web::{browser, forwarding, request};

pub(crate) const ROUTES: &str = "/_doorward/verify/";

/// The snippets set this on each request that they pass on to Doorward whole, so that no client gets to ask as a proxy.
pub(crate) const PASSED_ON: &str = "x-doorward-passed-on";

/// Where the snippets show the proxy's secret. Traefik can add no header to its question, and uses the query.
pub(crate) const SECRET_HEADER: &str = "x-doorward-secret";
const SECRET_PARAMETER: &str = "doorward_secret";

/// Traefik keeps `Upgrade` out of its question, so its snippet sets this instead.
pub(crate) const UPGRADES: &str = "x-doorward-upgrade";

/// Caddy cannot remove headers by a pattern. This tells it to remove all that have `_` or `.` in their names.
pub(crate) const DISGUISED: &str = "x-doorward-disguised";

/// Stands for no value. Some proxies keep the client's header when ours is missing or empty.
const NONE: HeaderValue = HeaderValue::from_static("-");

crate::model::named_enum! {
    Proxy {
        Nginx = "nginx",
        Caddy = "caddy",
        Traefik = "traefik",
        Envoy = "envoy",
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadQuestion {
    #[error(
        "Only the proxies in trusted_proxies may use the verify routes, and {0} is not one of them."
    )]
    Untrusted(std::net::IpAddr),
    #[error("The verify routes are for the proxy, not for its clients.")]
    FromClient,
    #[error("The proxy must send one valid {0}. `doorward snippet` prints a config that does.")]
    Lacks(&'static str),
    #[error("No app is set up for {0}.")]
    UnknownHost(Origin),
    #[error(
        "The proxy must pass /_doorward/ on to Doorward, not ask about it. `doorward snippet` prints a config that does."
    )]
    OwnRoute,
}

/// The request that the proxy is asking about.
pub(crate) fn asked_about(
    gate: &Gate,
    proxy: Proxy,
    request: &Parts,
    peer: &Arc<Peer>,
) -> Result<Visit, BadQuestion> {
    if !peer.trusted {
        return Err(BadQuestion::Untrusted(peer.address));
    }
    if request.headers.contains_key(PASSED_ON) {
        return Err(BadQuestion::FromClient);
    }
    let (method, origin, target) = described(proxy, request)?;
    // A URI parser drops a fragment that the app might still read.
    let target = Some(target).filter(|target| target.starts_with(b"/") && !target.contains(&b'#'));
    let target = target
        .and_then(|target| PathAndQuery::from_maybe_shared(Bytes::copy_from_slice(target)).ok());
    let apps = gate.apps.read();
    // Envoy asks one listener about all its sites.
    let app = apps
        .on(peer.listener, &origin)
        .or_else(|| apps.with_host(&origin));
    // A proxy that routes by host name alone lets the client choose the port, and with it perhaps another app.
    let pinned = parameter(proxy, request, "doorward_app");
    let app = app
        .filter(|app| pinned.is_none_or(|name| name == app.name()) && !app.is_portal())
        .cloned();
    let visit = Visit {
        app: app.ok_or_else(|| BadQuestion::UnknownHost(origin.clone()))?,
        origin,
        method,
        target: target.ok_or(BadQuestion::Lacks("path"))?,
        address: forwarding::client_address(
            peer.address,
            &request.headers,
            &gate.config.trusted_proxies,
        ),
        peer: peer.clone(),
        is_direct: false,
        is_socket: browser::is_websocket(&request.headers)
            || request::asks_to_upgrade(&request.headers)
            || request.headers.contains_key(UPGRADES),
        may_be_told_secrets: false,
        version: request.version,
    };
    if visit.is_for_doorward() {
        Err(BadQuestion::OwnRoute)
    } else {
        Ok(visit)
    }
}

/// Notes whether the question carries the proxy's secret, for an app whose allows hold secrets.
pub(crate) async fn check_proxy_secret(
    gate: &Gate,
    proxy: Proxy,
    request: &Parts,
    visit: &mut Visit,
) -> Result<(), Error> {
    let in_header = request
        .headers
        .get(SECRET_HEADER)
        .and_then(|secret| secret.to_str().ok());
    if let Some(shown) = parameter(proxy, request, SECRET_PARAMETER).or(in_header) {
        visit.may_be_told_secrets = gate.identity.backends.is_proxy_secret(shown).await?;
    }
    Ok(())
}

/// A 200 with the caller's identity, and with the headers that could hold a credential as the app may see them.
pub(crate) fn allow(
    gate: &Gate,
    proxy: Proxy,
    visit: &Visit,
    pass: &Pass,
    asked: &HeaderMap,
) -> Response {
    let mut reply = HeaderMap::with_capacity(12);
    for (name, value) in IDENTITY.into_iter().zip(headers::identity(pass)) {
        reply.insert(name, if value.is_empty() { NONE } else { value });
    }
    let own = |name| {
        asked
            .get(name)
            .filter(|value| !is_withheld(gate, visit, value))
            .cloned()
    };
    let of_backend = pass
        .backend_credential
        .as_ref()
        .and_then(BackendCredential::authorization);
    let mut unwanted = Vec::new();
    for (name, kept) in [
        (COOKIE, headers::cookie_line(asked, visit, pass)),
        (AUTHORIZATION, of_backend.or_else(|| own(&AUTHORIZATION))),
        (API_KEY, own(&API_KEY)),
    ] {
        match (kept, proxy) {
            (Some(value), _) => drop(reply.insert(name, value)),
            (None, Proxy::Caddy) => drop(reply.insert(name, NONE)),
            (None, Proxy::Envoy) => unwanted.push(name),
            (None, _) => {}
        }
    }
    if proxy == Proxy::Caddy
        && asked
            .keys()
            .any(|name| headers::is_disguised(name.as_str()))
    {
        reply.insert(DISGUISED, HeaderValue::from_static("1"));
    }
    if proxy == Proxy::Envoy {
        let is_forged = |name: &&HeaderName| {
            identity_headers::contains(name.as_str()) && !IDENTITY.contains(name)
                || headers::is_disguised(name.as_str())
        };
        let names: Vec<_> = unwanted
            .iter()
            .chain(asked.keys().filter(is_forged))
            .map(HeaderName::as_str)
            .collect();
        put(
            &mut reply,
            HeaderName::from_static("x-envoy-auth-headers-to-remove"),
            &names.join(","),
        );
    }
    let mut response = Response::new(Body::empty());
    *response.headers_mut() = reply;
    response
}

/// A parameter of the verify route itself. Under Envoy the query is the client's.
fn parameter<'a>(proxy: Proxy, request: &'a Parts, name: &str) -> Option<&'a str> {
    let query = request.uri.query().filter(|_| proxy != Proxy::Envoy)?;
    query
        .split('&')
        .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

fn described(proxy: Proxy, request: &Parts) -> Result<(Method, Origin, &[u8]), BadQuestion> {
    fn single<'a>(request: &'a Parts, name: &'static str) -> Result<&'a [u8], BadQuestion> {
        let mut values = request.headers.get_all(name).iter();
        values
            .next()
            .filter(|_| values.next().is_none())
            .map(HeaderValue::as_bytes)
            .ok_or(BadQuestion::Lacks(name))
    }
    let method =
        |name| Method::from_bytes(single(request, name)?).map_err(|_| BadQuestion::Lacks(name));
    let text = |name| str::from_utf8(single(request, name)?).map_err(|_| BadQuestion::Lacks(name));
    let origin = |host| {
        let https = forwarding::is_secure_scheme(text("x-forwarded-proto")?);
        Ok(Origin::new(
            https,
            text(host)?.parse().map_err(|_| BadQuestion::Lacks(host))?,
        ))
    };
    Ok(match proxy {
        Proxy::Nginx => {
            let (origin, target) = Origin::split(text("x-original-url")?)
                .ok_or(BadQuestion::Lacks("x-original-url"))?;
            (method("x-original-method")?, origin, target.as_bytes())
        }
        Proxy::Caddy | Proxy::Traefik => (
            method("x-forwarded-method")?,
            origin("x-forwarded-host")?,
            single(request, "x-forwarded-uri")?,
        ),
        Proxy::Envoy => {
            let whole = request
                .uri
                .path_and_query()
                .map_or("", PathAndQuery::as_str);
            (
                request.method.clone(),
                origin("host")?,
                whole
                    .get(ROUTES.len() + proxy.as_str().len()..)
                    .unwrap_or_default()
                    .as_bytes(),
            )
        }
    })
}
