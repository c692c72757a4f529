//! Sends each request to a probe, to one of Doorward's own routes, or through the gate to its app.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use tower::ServiceExt;

use crate::gate::{App, Call, Gate, Peer, Unroutable, UpstreamError, Visit, browser, reply};
use crate::identity::Error;
use crate::pages::{self, notice};

const OWN_BODY_BYTES: usize = 1 << 20;

/// What one listener serves.
pub(super) struct Site {
    pub gate: Arc<Gate>,
    pub routes: Router,
    pub address: SocketAddr,
    pub apps: Vec<Arc<App>>,
}

pub(super) fn routes() -> Router {
    pages::routes()
        .route("/", get(pages::home))
        .fallback(async |call: Call| not_found(browser::is_page_load(&call.visit.method, &call.headers)))
}

impl Site {
    pub async fn answer(&self, request: Request<Incoming>, peer: &Arc<Peer>) -> Response {
        let (request, body) = request.into_parts();
        let is_page = || browser::is_page_load(&request.method, &request.headers);
        let own = match (self.probe(&request), Visit::new(&request, peer, &self.apps, &self.gate.config)) {
            (Some(answer), _) => answer,
            _ if request.method == Method::CONNECT => {
                reply::json_error(StatusCode::METHOD_NOT_ALLOWED, "CONNECT is not served.")
            }
            (_, Err(why @ Unroutable::Malformed)) => {
                notice(is_page(), StatusCode::BAD_REQUEST, "Bad request", &why.to_string())
            }
            (_, Err(why)) => notice(is_page(), StatusCode::MISDIRECTED_REQUEST, "Unknown host", &why.to_string()),
            (_, Ok(visit)) if is_own(&visit) => Box::pin(self.own_route(visit, request, body)).await,
            (_, Ok(visit)) => match self.through_gate(Arc::new(visit), request, body).await {
                Ok(from_app) => return from_app,
                Err(refusal) => *refusal,
            },
        };
        reply::own(own)
    }

    /// Probes answer on any host.
    fn probe(&self, request: &Parts) -> Option<Response> {
        match request.uri.path() {
            "/_doorward/readyz" if !self.gate.identity.is_ready() => {
                let error = Error::store_timeout();
                Some(reply::refusing(
                    &error,
                    (reply::status(&error), "the database is not answering\n").into_response(),
                ))
            }
            "/_doorward/healthz" | "/_doorward/readyz" => Some("ok\n".into_response()),
            _ => None,
        }
    }

    async fn through_gate(&self, visit: Arc<Visit>, request: Parts, body: Incoming) -> Result<Response, Box<Response>> {
        let pass = self.gate.decide(&visit, &request.headers).await;
        let pass = pass.map_err(|error| pages::refusal(&visit, &request.headers, error))?;
        let is_page = browser::is_page_load(&request.method, &request.headers);
        let failed = |error| match error {
            UpstreamError::Missing => not_found(is_page),
            UpstreamError::Refused(error) => pages::refusal(&visit, &http::HeaderMap::new(), error),
            UpstreamError::Down => notice(
                is_page,
                StatusCode::BAD_GATEWAY,
                "The app is not answering",
                "Doorward is running, but the upstream app behind it is down or cannot be reached. Doorward's log has the cause.",
            ),
        };
        Ok(self.gate.forward(&visit, pass, request, Body::new(body)).await.map_err(failed)?)
    }

    async fn own_route(&self, visit: Visit, mut request: Parts, body: Incoming) -> Response {
        let body = match self.read(body).await {
            Ok(body) => body,
            Err((status, why)) => return reply::json_error(status, why),
        };
        let call = Call::new(self.gate.clone(), visit, std::mem::take(&mut request.headers), body);
        request.extensions.insert(call);
        // A task of its own, so that a client that hangs up cannot stop a change half-way.
        match tokio::spawn(self.routes.clone().oneshot(Request::from_parts(request, Body::empty()))).await {
            Ok(Ok(response)) => response,
            Err(_) => reply::json_error(StatusCode::INTERNAL_SERVER_ERROR, "Doorward failed. Its log has the cause."),
        }
    }

    async fn read(&self, body: Incoming) -> Result<Bytes, (StatusCode, &'static str)> {
        const TOO_LARGE: (StatusCode, &str) = (StatusCode::PAYLOAD_TOO_LARGE, "The request's body is over 1 MiB.");
        if http_body::Body::size_hint(&body).lower() > OWN_BODY_BYTES as u64 {
            return Err(TOO_LARGE);
        }
        match tokio::time::timeout(self.gate.config.limits.request_time, Limited::new(body, OWN_BODY_BYTES).collect())
            .await
        {
            Ok(Ok(body)) => Ok(body.to_bytes()),
            Ok(Err(error)) if error.is::<LengthLimitError>() => Err(TOO_LARGE),
            Ok(Err(_)) => Err((StatusCode::BAD_REQUEST, "The request's body broke off.")),
            Err(_) => Err((StatusCode::REQUEST_TIMEOUT, "The request's body took too long to arrive.")),
        }
    }
}

fn is_own(visit: &Visit) -> bool {
    match visit.path() {
        "/" => visit.app.config.upstream.is_none(),
        path => path == "/_doorward" || path.starts_with("/_doorward/"),
    }
}

fn not_found(is_page: bool) -> Response {
    notice(is_page, StatusCode::NOT_FOUND, "Not found", "There is nothing at this address.")
}
