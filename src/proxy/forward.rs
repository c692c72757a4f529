//! The built-in proxy: streams a request that the gate let through to the app, and the answer back.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, LOCATION, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, StatusCode, Version};
use http_body::Body as _;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::headers;
use super::watch::Watch;
use super::withheld::target_for_app;
use crate::gate::{BackendCredential, Gate, Pass, Visit};
use crate::identity;
use crate::model::Origin;
use crate::web::browser;
use crate::web::headers::{drop_where, put};

#[derive(Debug)]
pub(crate) enum UpstreamError {
    /// The app has none.
    Missing,
    /// The cause is in the log.
    Down,
    /// The caller lost access while the app was answering.
    Refused(identity::Error),
}

/// An app that was not shown the outside host redirects to its own address, which would lead around the gate.
fn mend_location(upstream: &Origin, headers: &mut HeaderMap, visit: &Visit) {
    let location = headers
        .get(LOCATION)
        .and_then(|location| Origin::split(location.to_str().ok()?));
    if let Some((_, rest)) = location.filter(|(origin, _)| origin == upstream) {
        let outside = format!("{}{rest}", visit.origin);
        put(headers, LOCATION, &outside);
    }
}

/// Like [`forward`], for an app in this very process.
pub(crate) async fn let_in<E, F>(
    gate: &Arc<Gate>,
    visit: Arc<Visit>,
    pass: Pass,
    mut request: Request<Body>,
    app: impl FnOnce(Request<Body>) -> F,
) -> Result<Response, E>
where
    F: Future<Output = Result<Response, E>>,
{
    drop_where(request.headers_mut(), headers::only_we_may_send);
    headers::vouch(request.headers_mut(), gate, &visit, &pass);
    let watch = Watch {
        gate: gate.clone(),
        visit,
        pass,
    };
    Ok(app(request).await?.map(|body| watch.over(body)))
}

pub(crate) async fn forward(
    gate: &Arc<Gate>,
    visit: &Arc<Visit>,
    pass: Pass,
    mut request: Parts,
    body: Body,
) -> Result<Response, UpstreamError> {
    if !visit.is_on_apps_listener() {
        return Err(UpstreamError::Refused(identity::Error::Forbidden(
            "This app is served on another listener.",
        )));
    }
    let upstream = visit.app.upstream.as_ref().ok_or(UpstreamError::Missing)?;
    let down = |error: &(dyn std::error::Error + 'static)| {
        let causes: Vec<_> = std::iter::successors(Some(error), |error| error.source())
            .map(ToString::to_string)
            .collect();
        tracing::warn!(
            app = visit.app.name(),
            "no answer from {}: {}",
            upstream.origin,
            causes.join(": ")
        );
        UpstreamError::Down
    };
    // No other protocol may be switched to: through h2c, later requests would reach the app unjudged.
    let socket = request
        .extensions
        .remove::<OnUpgrade>()
        .filter(|_| browser::asks_for_websocket(&request.headers));
    headers::to_app(&mut request.headers, gate, visit, &pass);
    let host = if visit.app.config.preserve_host {
        &visit.origin.host
    } else {
        &upstream.origin.host
    };
    put(&mut request.headers, HOST, &host.to_string());
    if socket.is_some() {
        upgrade_to_websocket(&mut request.headers);
    }
    let mut target = target_for_app(gate, visit);
    if let Some(credential @ BackendCredential::Query(..)) = &pass.backend_credential {
        target = target.and_then(|target| credential.with_target(target.as_str()).parse().ok());
    }
    request.uri = target
        .and_then(|target| upstream.address(target))
        .ok_or(UpstreamError::Down)?;
    request.version = Version::HTTP_11;

    let watch = Watch {
        gate: gate.clone(),
        visit: visit.clone(),
        pass,
    };
    if body.size_hint().exact().is_none() && !request.headers.contains_key(CONTENT_LENGTH) {
        // hyper would drop the body of a GET that does not announce one.
        request
            .headers
            .insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    let body = if body.is_end_stream() {
        body
    } else {
        watch.clone().over(body)
    };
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
    mend_location(&upstream.origin, response.headers_mut(), visit);
    match socket {
        Some(client) if to_websocket => {
            upgrade_to_websocket(response.headers_mut());
            tokio::spawn(tunnel(client, hyper::upgrade::on(&mut response), watch));
            Ok(response.map(|_| Body::empty()))
        }
        _ if switched => Err(down(&std::io::Error::other(
            "it switched to a protocol that was not asked for",
        ))),
        _ => Ok(response.map(|body| watch.over(body))),
    }
}

fn upgrade_to_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

async fn tunnel(client: OnUpgrade, app: OnUpgrade, watch: Watch) {
    let copy = async {
        let (client, app) = tokio::try_join!(client, app).ok()?;
        tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(app))
            .await
            .ok()
    };
    tokio::select! {
        _ = copy => {}
        _ = watch.ended() => {}
    }
}
