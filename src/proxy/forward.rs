//! The built-in proxy: streams a request that the gate let through to the app, and the answer back.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, LOCATION, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderValue, Request, StatusCode, Uri, Version};
use http_body::Body as _;
use hyper::upgrade::OnUpgrade;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};

use super::headers;
use super::watch::Watch;
use crate::gate::{BackendCredential, Gate, Pass, Visit};
use crate::identity;
use crate::model::Origin;
use crate::outside::tls;
use crate::web::browser;

pub(crate) struct Upstream {
    origin: Origin,
    authority: Authority,
    client: Client<HttpsConnector<HttpConnector>, Body>,
}

#[derive(Debug)]
pub(crate) enum UpstreamError {
    /// The app has none.
    Missing,
    /// The cause is in the log.
    Down,
    /// The caller lost access while the app was answering.
    Refused(identity::Error),
}

impl Upstream {
    pub fn new(origin: &Origin, authorities: Option<&str>) -> Result<Self, String> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(Duration::from_secs(5)));
        tcp.set_keepalive(Some(Duration::from_secs(60)));
        let trust = match (origin.https, authorities) {
            (false, _) => tls::Trust::Nobody,
            (true, None) => tls::Trust::System,
            (true, Some(pem)) => tls::Trust::Pem(pem.into()),
        };
        let tls = tls::client(&trust).map_err(|why| format!("upstream_ca: {why}"))?;
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().wrap_connector(tcp);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            // Node, uvicorn and Apache close an idle connection after five seconds; a request must not meet that.
            .pool_idle_timeout(Duration::from_secs(4))
            .set_host(false)
            .build(connector);
        let authority = origin.host.to_string().parse().map_err(|error| format!("upstream: {error}"))?;
        Ok(Self { origin: origin.clone(), authority, client })
    }

    fn address(&self, target: PathAndQuery) -> Option<Uri> {
        let scheme = if self.origin.https { Scheme::HTTPS } else { Scheme::HTTP };
        Uri::builder().scheme(scheme).authority(self.authority.clone()).path_and_query(target).build().ok()
    }

    /// An app that was not shown the outside host redirects to its own address, which would lead around the gate.
    fn mend_location(&self, headers: &mut HeaderMap, visit: &Visit) {
        let location = headers.get(LOCATION).and_then(|location| Origin::split(location.to_str().ok()?));
        if let Some((_, rest)) = location.filter(|(origin, _)| *origin == self.origin) {
            let outside = format!("{}{rest}", visit.origin);
            headers::put(headers, LOCATION, &outside);
        }
    }
}

impl Gate {
    /// Like [`Self::forward`], for an app in this very process.
    pub async fn let_in<E, F>(
        self: &Arc<Self>,
        visit: Arc<Visit>,
        pass: Pass,
        mut request: Request<Body>,
        app: impl FnOnce(Request<Body>) -> F,
    ) -> Result<Response, E>
    where
        F: Future<Output = Result<Response, E>>,
    {
        headers::drop_where(request.headers_mut(), headers::only_we_may_send);
        headers::vouch(request.headers_mut(), self, &visit, &pass);
        let watch = Watch { gate: self.clone(), visit, pass };
        Ok(app(request).await?.map(|body| watch.over(body)))
    }

    pub async fn forward(
        self: &Arc<Self>,
        visit: &Arc<Visit>,
        pass: Pass,
        mut request: Parts,
        body: Body,
    ) -> Result<Response, UpstreamError> {
        if !visit.is_on_apps_listener() {
            return Err(UpstreamError::Refused(identity::Error::Forbidden("This app is served on another listener.")));
        }
        let upstream = visit.app.upstream.as_ref().ok_or(UpstreamError::Missing)?;
        let down = |error: &(dyn std::error::Error + 'static)| {
            let causes: Vec<_> =
                std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect();
            tracing::warn!(app = visit.app.name(), "no answer from {}: {}", upstream.origin, causes.join(": "));
            UpstreamError::Down
        };
        // No other protocol may be switched to: through h2c, later requests would reach the app unjudged.
        let socket = request.extensions.remove::<OnUpgrade>().filter(|_| browser::asks_for_websocket(&request.headers));
        headers::to_app(&mut request.headers, self, visit, &pass);
        let host = if visit.app.config.preserve_host { &visit.origin.host } else { &upstream.origin.host };
        headers::put(&mut request.headers, HOST, &host.to_string());
        if socket.is_some() {
            upgrade_to_websocket(&mut request.headers);
        }
        let mut target = self.target_for_app(visit);
        if let Some(credential @ BackendCredential::Query(..)) = &pass.backend_credential {
            target = target.and_then(|target| credential.with_target(target.as_str()).parse().ok());
        }
        request.uri = target.and_then(|target| upstream.address(target)).ok_or(UpstreamError::Down)?;
        request.version = Version::HTTP_11;

        let watch = Watch { gate: self.clone(), visit: visit.clone(), pass };
        if body.size_hint().exact().is_none() && !request.headers.contains_key(CONTENT_LENGTH) {
            // hyper would drop the body of a GET that does not announce one.
            request.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let body = if body.is_end_stream() { body } else { watch.clone().over(body) };
        let mut response = tokio::select! {
            biased;
            response = upstream.client.request(Request::from_parts(request, body)) => response.map_err(|error| down(&error))?,
            refusal = watch.ended() => return Err(UpstreamError::Refused(refusal)),
        };

        *response.version_mut() = Version::HTTP_11;
        if response.status() == StatusCode::UNAUTHORIZED
            && let Some((backend, caller)) = visit.app.backend.as_ref().zip(watch.pass.caller())
            && watch.pass.backend_credential.is_some()
        {
            backend.forget_credential(caller.account.id);
        }
        let switched = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        let to_websocket = switched && browser::asks_for_websocket(response.headers());
        headers::from_app(response.headers_mut(), visit);
        upstream.mend_location(response.headers_mut(), visit);
        match socket {
            Some(client) if to_websocket => {
                upgrade_to_websocket(response.headers_mut());
                tokio::spawn(tunnel(client, hyper::upgrade::on(&mut response), watch));
                Ok(response.map(|_| Body::empty()))
            }
            _ if switched => Err(down(&std::io::Error::other("it switched to a protocol that was not asked for"))),
            _ => Ok(response.map(|body| watch.over(body))),
        }
    }
}

fn upgrade_to_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

async fn tunnel(client: OnUpgrade, app: OnUpgrade, watch: Watch) {
    let copy = async {
        let (client, app) = tokio::try_join!(client, app).ok()?;
        tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(app)).await.ok()
    };
    tokio::select! {
        _ = copy => {}
        _ = watch.ended() => {}
    }
}
