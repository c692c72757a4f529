//! Answers a reverse proxy that asks whether to let a request through. Each proxy has its own
//! route, which reads one fixed set of headers and never falls back on another.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::{AUTHORIZATION, COOKIE, HOST, ORIGIN, REFERER, USER_AGENT};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::headers::{self, IDENTITY};
use super::withheld::is_withheld;
use super::{addresses, identity_headers, mapped_headers};
use crate::config::MappedHeaders;
use crate::gate::{API_KEY, Gate, Pass, Visit};
use crate::identity::Error;
use crate::model::{Origin, named_enum};
use crate::web::forwarding::{FORWARDED_HOST, FORWARDED_PROTO};
use crate::web::headers::{has, put};
use crate::web::peer::Peer;
use crate::web::{browser, forwarding, request};

pub(crate) const ROUTES: &str = "/_doorward/verify/";

/// The snippets set this on each request that they pass on to Doorward whole, so that no client
/// gets to ask as a proxy.
pub(crate) const PASSED_ON: &str = "x-doorward-passed-on";

/// Where the snippets show the proxy's secret. Traefik can add no header to its subrequest, and
/// uses the query.
pub(crate) const SECRET_HEADER: &str = "x-doorward-secret";
const SECRET_PARAMETER: &str = "doorward_secret";

/// Where Envoy names the app that it routes to. The other proxies use the query.
pub(crate) const APP_HEADER: &str = "x-doorward-app";

/// Traefik keeps `Upgrade` out of its subrequest, so its snippet sets this instead.
pub(crate) const UPGRADES: &str = "x-doorward-upgrade";

/// Caddy cannot remove headers by a pattern. This makes it remove all that have `_` or `.` in their
/// names.
pub(crate) const DISGUISED: &str = "x-doorward-disguised";

static ORIGINAL_URL: HeaderName = HeaderName::from_static("x-original-url");
static ORIGINAL_METHOD: HeaderName = HeaderName::from_static("x-original-method");
static FORWARDED_METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");
static FORWARDED_URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
const ENVOY_HEADERS_TO_REMOVE: HeaderName =
    HeaderName::from_static("x-envoy-auth-headers-to-remove");

/// Stands for no value. Some proxies keep the client's header when ours is missing or empty.
const NONE: HeaderValue = HeaderValue::from_static("-");

/// The headers that may hold a credential of ours, and so are replaced by the reply's.
static CLEANED: [HeaderName; 3] = [COOKIE, AUTHORIZATION, API_KEY];

/// The headers that may name the app's address, and so follow `Host` when that is not preserved.
pub(crate) static TRANSLATED: [HeaderName; 3] =
    [ORIGIN, REFERER, HeaderName::from_static("destination")];

named_enum! {
    Proxy {
        Nginx = "nginx",
        Caddy = "caddy",
        Traefik = "traefik",
        Envoy = "envoy",
    }
}

/// Why a request to a verify route cannot be answered with a decision.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BadSubrequest {
    #[error(
        "Only the proxies in trusted_proxies may use the verify routes, and {0} is not one of them."
    )]
    Untrusted(IpAddr),
    #[error("The verify routes are for the proxy, not for its clients.")]
    FromClient,
    #[error("The proxy must send one valid {0}. `doorward snippet` prints a config that does.")]
    Missing(String),
    #[error("No app is set up for {0}.")]
    UnknownHost(Origin),
    #[error(
        "The proxy must pass /_doorward/ on to Doorward, not ask about it. \
         `doorward snippet` prints a config that does."
    )]
    OwnRoute,
}

/// The request that the proxy is asking about.
pub(crate) fn original_request(
    gate: &Gate,
    proxy: Proxy,
    request: &Parts,
    peer: &Arc<Peer>,
) -> Result<Visit, BadSubrequest> {
    let headers = &request.headers;
    if !peer.trusted {
        return Err(BadSubrequest::Untrusted(peer.address));
    }
    if has(headers, PASSED_ON) {
        return Err(BadSubrequest::FromClient);
    }
    let RequestLine {
        method,
        origin,
        target,
    } = RequestLine::read(proxy, request)?;
    let target = parse_target(target);

    let apps = gate.apps.read();
    // Envoy asks one listener about all its sites.
    let app = apps
        .on(peer.listener, &origin)
        .or_else(|| apps.with_host(&origin));
    // A proxy that routes by host name alone lets the client choose the port, and with it perhaps
    // another app.
    let pinned = pinned_app(proxy, request);
    let app = app
        .filter(|app| pinned.is_none_or(|name| name == app.name().as_bytes()))
        .filter(|app| !apps.only_serves_pages(app));
    let Some(app) = app else {
        return Err(BadSubrequest::UnknownHost(origin));
    };
    let target = target.ok_or_else(|| BadSubrequest::Missing("path".into()))?;

    let address = forwarding::client_address(peer.address, headers, &gate.config.trusted_proxies);
    let is_socket = browser::is_websocket(headers)
        || request::asks_to_upgrade(headers)
        || has(headers, UPGRADES);
    let visit = Visit {
        app: app.clone(),
        origin,
        method,
        target,
        address,
        peer: peer.clone(),
        is_direct: false,
        is_socket,
        may_receive_secrets: false,
        version: request.version,
    };
    if visit.is_for_doorward() {
        return Err(BadSubrequest::OwnRoute);
    }
    Ok(visit)
}

/// Notes whether the subrequest carries the proxy's secret, for an app whose allows hold secrets.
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
        visit.may_receive_secrets = gate.identity.backends.is_proxy_secret(shown).await?;
    }
    Ok(())
}

/// A 200 with the caller's identity, and with the headers that could hold a credential as the app
/// may see them. `sent` holds the subrequest's headers.
pub(crate) fn allow(
    gate: &Gate,
    proxy: Proxy,
    visit: &Visit,
    pass: &Pass,
    sent: &HeaderMap,
) -> Response {
    let mut reply = HeaderMap::with_capacity(12);
    for (name, value) in IDENTITY.into_iter().zip(headers::identity(pass)) {
        reply.insert(name, if value.is_empty() { NONE } else { value });
    }

    let mapped = &visit.app.config.headers;
    let unless_withheld = |name: &HeaderName| {
        sent.get(name)
            .filter(|_| !mapped_headers::contains(mapped, name.as_str()))
            .filter(|value| !is_withheld(gate, visit, value))
            .cloned()
    };
    let cookie = headers::cookie_line(sent, visit, pass);
    let authorization = pass
        .backend_authorization()
        .or_else(|| unless_withheld(&AUTHORIZATION));
    let api_key = unless_withheld(&API_KEY);
    for (name, value) in [
        (COOKIE, cookie),
        (AUTHORIZATION, authorization),
        (API_KEY, api_key),
    ] {
        if let Some(value) = value {
            reply.insert(name, value);
        }
    }
    if !visit.app.config.preserve_host {
        translate_addresses(&mut reply, proxy, visit, sent);
    }
    mapped_headers::set(&mut reply, visit, pass);

    // Where the reply lacks a header that their snippets copy, nginx and Traefik remove the
    // client's by themselves.
    match proxy {
        Proxy::Caddy => {
            mark_missing_headers(&mut reply, mapped);
            flag_disguised_headers(&mut reply, sent, mapped);
        }
        Proxy::Envoy => list_headers_to_remove(&mut reply, sent, mapped),
        Proxy::Nginx | Proxy::Traefik => {}
    }
    let mut response = Response::new(Body::empty());
    *response.headers_mut() = reply;
    response
}

/// Adds the [`TRANSLATED`] headers as the built-in proxy would send them.
fn translate_addresses(reply: &mut HeaderMap, proxy: Proxy, visit: &Visit, sent: &HeaderMap) {
    let app = &visit.app.config;
    for name in &TRANSLATED {
        if mapped_headers::contains(&app.headers, name.as_str()) {
            continue;
        }
        for value in sent.get_all(name) {
            reply.append(name, value.clone());
        }
        if proxy == Proxy::Caddy {
            reply.entry(name).or_insert(NONE);
        }
    }
    if let Some(upstream) = &app.upstream {
        addresses::to_app(reply, visit, &upstream.origin);
        reply.remove(HOST);
    }
}

/// Caddy's snippet removes each header whose value is [`NONE`].
fn mark_missing_headers(reply: &mut HeaderMap, mapped: &MappedHeaders) {
    for name in CLEANED.iter().chain(mapped.names()) {
        reply.entry(name).or_insert(NONE);
    }
}

fn flag_disguised_headers(reply: &mut HeaderMap, sent: &HeaderMap, mapped: &MappedHeaders) {
    if sent.keys().any(|name| is_disguised(name, mapped)) {
        reply.insert(DISGUISED, HeaderValue::from_static("1"));
    }
}

/// Has Envoy remove the client's credentials, mapped headers and claims of identity, unless the
/// reply overwrites them.
fn list_headers_to_remove(reply: &mut HeaderMap, sent: &HeaderMap, mapped: &MappedHeaders) {
    let forged = sent
        .keys()
        .filter(|name| identity_headers::contains(name.as_str()) || is_disguised(name, mapped));
    let names: Vec<_> = CLEANED
        .iter()
        .chain(mapped.names())
        .chain(forged)
        .filter(|name| !reply.contains_key(*name))
        .map(HeaderName::as_str)
        .collect();
    put(reply, ENVOY_HEADERS_TO_REMOVE, &names.join(","));
}

fn is_disguised(name: &HeaderName, mapped: &MappedHeaders) -> bool {
    headers::is_disguised(name.as_str()) || mapped_headers::is_disguised(mapped, name.as_str())
}

/// Envoy shows only the headers that its config names, and configs from before [`APP_HEADER`] leave
/// out `User-Agent`. Over plain HTTP, nothing else tells a browser's script from another client.
pub(crate) fn may_hide_browser(proxy: Proxy, sent: &HeaderMap) -> bool {
    proxy == Proxy::Envoy && !sent.contains_key(APP_HEADER) && !sent.contains_key(USER_AGENT)
}

/// The name of the app that the proxy will send the request to, if it says.
fn pinned_app(proxy: Proxy, request: &Parts) -> Option<&[u8]> {
    if proxy == Proxy::Envoy {
        return request.headers.get(APP_HEADER).map(HeaderValue::as_bytes);
    }
    parameter(proxy, request, "doorward_app").map(str::as_bytes)
}

/// A parameter of the verify route itself. Under Envoy the query is the client's.
fn parameter<'a>(proxy: Proxy, request: &'a Parts, name: &str) -> Option<&'a str> {
    if proxy == Proxy::Envoy {
        return None;
    }
    let mut pairs = request.uri.query()?.split('&');
    pairs.find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

fn parse_target(target: &[u8]) -> Option<PathAndQuery> {
    // A URI parser drops a fragment that the app might still read.
    if !target.starts_with(b"/") || target.contains(&b'#') {
        return None;
    }
    let escaped = Bytes::from(crate::web::target::escaped(target));
    PathAndQuery::from_maybe_shared(escaped).ok()
}

/// The client's request, as the proxy describes it.
struct RequestLine<'a> {
    method: Method,
    origin: Origin,
    target: &'a [u8],
}

impl<'a> RequestLine<'a> {
    fn read(proxy: Proxy, request: &'a Parts) -> Result<Self, BadSubrequest> {
        match proxy {
            Proxy::Nginx => Self::from_original_url(&request.headers),
            Proxy::Caddy | Proxy::Traefik => Self::from_forwarded_headers(&request.headers),
            Proxy::Envoy => Self::from_envoy(request),
        }
    }

    fn from_original_url(headers: &'a HeaderMap) -> Result<Self, BadSubrequest> {
        let url = single_text(headers, &ORIGINAL_URL)?;
        let (origin, target) = Origin::split(url).ok_or_else(|| missing(&ORIGINAL_URL))?;
        Ok(Self {
            method: method_in(headers, &ORIGINAL_METHOD)?,
            origin,
            target: target.as_bytes(),
        })
    }

    fn from_forwarded_headers(headers: &'a HeaderMap) -> Result<Self, BadSubrequest> {
        Ok(Self {
            method: method_in(headers, &FORWARDED_METHOD)?,
            origin: origin_in(headers, &FORWARDED_HOST)?,
            target: single_value(headers, &FORWARDED_URI)?,
        })
    }

    /// Envoy repeats the client's method and host, and appends the client's target to our route.
    fn from_envoy(request: &'a Parts) -> Result<Self, BadSubrequest> {
        let whole = request
            .uri
            .path_and_query()
            .map_or("", PathAndQuery::as_str);
        let route_length = ROUTES.len() + Proxy::Envoy.as_str().len();
        let target = whole.get(route_length..).unwrap_or_default();
        Ok(Self {
            method: request.method.clone(),
            origin: origin_in(&request.headers, &HOST)?,
            target: target.as_bytes(),
        })
    }
}

fn method_in(headers: &HeaderMap, name: &HeaderName) -> Result<Method, BadSubrequest> {
    let value = single_value(headers, name)?;
    Method::from_bytes(value).map_err(|_| missing(name))
}

fn origin_in(headers: &HeaderMap, host_header: &HeaderName) -> Result<Origin, BadSubrequest> {
    let scheme = single_text(headers, &FORWARDED_PROTO)?;
    let host = single_text(headers, host_header)?;
    let host = host.parse().map_err(|_| missing(host_header))?;
    Ok(Origin::new(forwarding::is_secure_scheme(scheme), host))
}

fn single_text<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<&'a str, BadSubrequest> {
    let value = single_value(headers, name)?;
    str::from_utf8(value).map_err(|_| missing(name))
}

/// A repeated header is refused, since one of its values may be the client's.
fn single_value<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<&'a [u8], BadSubrequest> {
    let mut values = headers.get_all(name).iter();
    match (values.next(), values.next()) {
        (Some(value), None) => Ok(value.as_bytes()),
        _ => Err(missing(name)),
    }
}

fn missing(name: &HeaderName) -> BadSubrequest {
    BadSubrequest::Missing(name.to_string())
}
