//! The built-in proxy: streams a request that the gate let through to the app, and the answer back.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;
use std::{io, iter};

use axum::body::Body;
use axum::response::Response;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, StatusCode, Uri, Version};
use http_body::Body as _;
use hyper::upgrade::OnUpgrade;

use super::answer_limit::AnswerLimit;
use super::streams::tunnel::spawn_tunnel;
use super::streams::watch::Watch;
use super::trailers::Trailers;
use super::unread_body::drained_if_dropped;
use super::withheld::target_for_app;
use super::{addresses, headers, mapped_headers};
use crate::gate::{BackendCredential, Gate, Pass, Visit};
use crate::identity;
use crate::outside::upstream::{Exchange, Upstream};
use crate::web::headers::drop_where;
use crate::web::{browser, grpc};

#[derive(Debug)]
pub(crate) enum UpstreamError {
    /// The app has no upstream.
    Missing,
    /// The cause is in the log.
    Down,
    /// The app took the request, and did not begin its answer in time.
    Silent,
    /// The caller lost access while the app was answering.
    Refused(identity::Error),
}

/// Sends the request to the app's upstream. The exchange is cut off if the caller loses access.
pub(crate) async fn forward(
    gate: &Arc<Gate>,
    visit: &Arc<Visit>,
    pass: Pass,
    mut request: Parts,
    body: Body,
) -> Result<Response, UpstreamError> {
    if !visit.is_on_apps_listener() {
        let refusal = identity::Error::Forbidden("This app is served on another listener.");
        return Err(UpstreamError::Refused(refusal));
    }
    let upstream = visit.app.upstream.as_ref().ok_or(UpstreamError::Missing)?;
    let client_socket = take_websocket_upgrade(&mut request);
    let exchange = if client_socket.is_some() {
        Exchange::WebSocket
    } else if grpc::is_grpc(&request.headers) {
        Exchange::Grpc
    } else {
        Exchange::Plain
    };
    let body = drained_if_dropped(body);
    let trailers = Trailers::of_request(&request, &body);
    headers::to_app(&mut request.headers, gate, visit, &pass);
    addresses::to_app(&mut request.headers, visit, &upstream.address.origin);
    mapped_headers::replace(&mut request.headers, visit, &pass);
    if exchange == Exchange::WebSocket {
        upgrade_to_websocket(&mut request.headers);
    }
    request.uri = upstream_uri(gate, visit, &pass).ok_or(UpstreamError::Down)?;
    request.version = Version::HTTP_11;
    let body = trailers.pass_to_app(&mut request.headers, body, visit);
    announce_body(&mut request.headers, &body);

    let watch = Watch {
        gate: gate.clone(),
        visit: visit.clone(),
        pass,
    };
    let request = Request::from_parts(request, body);
    let mut response = send(upstream, request, exchange, &watch).await?;

    if response.status() == StatusCode::UNAUTHORIZED {
        forget_backend_credential(visit, &watch.pass);
    }
    let has_switched = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    let is_websocket = has_switched && browser::asks_for_websocket(response.headers());
    let trailers = Trailers::of_response(&response, visit);
    *response.version_mut() = Version::HTTP_11;
    headers::from_app(response.headers_mut(), visit);
    addresses::from_app(response.headers_mut(), visit, &upstream.address.origin);

    if is_websocket && let Some(client_socket) = client_socket {
        upgrade_to_websocket(response.headers_mut());
        let app_socket = hyper::upgrade::on(&mut response);
        spawn_tunnel(client_socket, app_socket, watch);
        return Ok(response.map(|_| Body::empty()));
    }
    if has_switched {
        let error = io::Error::other("it switched to a protocol that was not asked for");
        return Err(report_down(visit, upstream, &error));
    }
    let response = trailers.pass_to_client(response);
    Ok(response.map(|body| watch.over(body)))
}

/// Waits for the head of the app's answer, as long as the caller has access and the app has time.
async fn send(
    upstream: &Upstream,
    mut request: Request<Body>,
    exchange: Exchange,
    watch: &Watch,
) -> Result<Response, UpstreamError> {
    let visit = &watch.visit;
    // A gRPC stream may be silent from its start, and its calls have deadlines of their own.
    let limit = visit.app.config.upstream_timeout;
    let mut limit = AnswerLimit::new(limit.filter(|_| exchange != Exchange::Grpc));
    if !request.body().is_end_stream() {
        request = request.map(|body| limit.follow(watch.clone().over(body)));
    }
    tokio::select! {
        biased;
        response = upstream.send(request, exchange) => {
            response.map_err(|error| report_down(visit, upstream, &*error))
        }
        refusal = watch.ended() => Err(UpstreamError::Refused(refusal)),
        limit = limit.reached() => Err(report_silent(visit, upstream, limit)),
    }
}

/// Like [`forward`], for an app in this very process.
pub(crate) async fn forward_in_process<E, F>(
    gate: &Arc<Gate>,
    visit: Arc<Visit>,
    pass: Pass,
    request: Request<Body>,
    app: impl FnOnce(Request<Body>) -> F,
) -> Result<Response, E>
where
    F: Future<Output = Result<Response, E>>,
{
    let (head, body) = request.into_parts();
    let body = Trailers::of_request(&head, &body).clean_for_app(body, &visit);
    let mut request = Request::from_parts(head, body);
    drop_where(request.headers_mut(), headers::is_reserved);
    headers::replace_credentials(request.headers_mut(), gate, &visit, &pass);
    mapped_headers::replace(request.headers_mut(), &visit, &pass);
    let watch = Watch {
        gate: gate.clone(),
        visit,
        pass,
    };
    let response = app(request).await?;
    Ok(response.map(|body| watch.over(body)))
}

/// No other protocol may be switched to: through h2c, later requests would reach the app unchecked.
fn take_websocket_upgrade(request: &mut Parts) -> Option<OnUpgrade> {
    let upgrade = request.extensions.remove::<OnUpgrade>()?;
    browser::asks_for_websocket(&request.headers).then_some(upgrade)
}

fn upstream_uri(gate: &Gate, visit: &Visit, pass: &Pass) -> Option<Uri> {
    let mut target = target_for_app(gate, visit)?;
    if let Some(credential @ BackendCredential::Query(..)) = &pass.backend_credential {
        target = credential.with_target(target.as_str()).parse().ok()?;
    }
    Some(target.into())
}

/// hyper would drop the body of a GET that does not announce one.
fn announce_body(headers: &mut HeaderMap, body: &Body) {
    if body.size_hint().exact().is_none() && !headers.contains_key(CONTENT_LENGTH) {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

/// Logs the error with all its causes, none of which the client gets to see.
fn report_down(visit: &Visit, upstream: &Upstream, error: &(dyn Error + 'static)) -> UpstreamError {
    let causes: Vec<_> = iter::successors(Some(error), |&error| error.source())
        .map(ToString::to_string)
        .collect();
    tracing::warn!(
        app = visit.app.name(),
        "no answer from {}: {}",
        upstream.address,
        causes.join(": ")
    );
    UpstreamError::Down
}

fn report_silent(visit: &Visit, upstream: &Upstream, limit: Duration) -> UpstreamError {
    tracing::warn!(
        app = visit.app.name(),
        "no answer from {} within {} seconds; if the app needs longer, raise \
         upstream_timeout_seconds",
        upstream.address,
        limit.as_secs()
    );
    UpstreamError::Silent
}

/// Drops a credential that the backend has refused, so that the next request gets a new one.
fn forget_backend_credential(visit: &Visit, pass: &Pass) {
    if let Some(backend) = &visit.app.backend
        && let Some(caller) = pass.caller()
        && pass.backend_credential.is_some()
    {
        backend.forget_credential(caller.account.id);
    }
}

fn upgrade_to_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}
