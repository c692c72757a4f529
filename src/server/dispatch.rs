//! Sends each request to a probe, to one of Doorward's own routes, or through the gate to its app.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Method, Request, StatusCode};
use tracing::Instrument;

use super::https::hsts;
use super::probes::connection_report::{CONNECTION_PROBE, ConnectionReport};
use super::site::Site;
use super::{probes, verify};
use crate::certificates::acme;
use crate::gate::{Call, Pass, Route, Unroutable, Visit};
use crate::identity::Error;
use crate::oauth;
use crate::pages::{self, notice};
use crate::proxy::{self, UpstreamError, forward_auth, socket};
use crate::web::oauth_paths::RESOURCE_METADATA;
use crate::web::peer::Peer;
use crate::web::{browser, cors, grpc, oauth_paths, reply};

const FRONT_PAGE: &str = "/_doorward";

const APP_DOWN: &str = "Doorward is running, but the upstream app behind it is down or cannot be \
                        reached. Doorward's log has the cause.";

const APP_SILENT: &str = "Doorward is running, but the upstream app behind it did not answer in \
                          time.";

/// A request that the gate let through, or the answer that ends it here.
#[expect(
    clippy::large_enum_variant,
    reason = "a box would cost each allowed request an allocation"
)]
pub(super) enum Outcome {
    Passed {
        visit: Arc<Visit>,
        pass: Pass,
        request: Parts,
        body: Body,
    },
    Answered(Response),
}

impl Site {
    /// Answers any request that arrives on a listener.
    pub async fn answer<B>(&self, request: Request<B>, peer: &Arc<Peer>) -> Response
    where
        B: http_body::Body<Data = Bytes, Error = hyper::Error> + Send + 'static,
    {
        let (request, body) = request.into_parts();
        if self.metrics_listener == Some(peer.listener) {
            return Box::pin(self.answer_on_metrics_listener(&request)).await;
        }
        if self.redirect_listener == Some(peer.listener) {
            return Box::pin(self.answer_plain(request, peer)).await;
        }
        if let Some(route) = request.uri.path().strip_prefix(forward_auth::ROUTES) {
            return verify::answer(&self.gate, route, &request, peer).await;
        }
        // Boxed, so that a proxy's subrequest does not pay for the size of this future.
        let mut response = Box::pin(self.serve(request, Body::new(body), peer)).await;
        if self.gate.config.hsts {
            hsts::add(response.headers_mut());
        }
        response
    }

    /// Answers the request, unless it is for an app and the gate lets it through.
    pub async fn dispatch(&self, mut request: Parts, body: Body, peer: &Arc<Peer>) -> Outcome {
        if let Some(response) = probes::answer(&self.gate, request.uri.path()) {
            return self.answered(response, &request);
        }
        if request.uri.path() == CONNECTION_PROBE {
            let report = ConnectionReport::of(&request, peer, &self.gate);
            return self.answered(Json(report).into_response(), &request);
        }
        if request.method == Method::CONNECT {
            let response =
                reply::json_error(StatusCode::METHOD_NOT_ALLOWED, "CONNECT is not served.");
            return self.answered(response, &request);
        }
        if request.uri.path().starts_with(acme::HTTP_PREFIX)
            && let Some(response) = Box::pin(self.answer_challenge(&request)).await
        {
            return Outcome::Answered(response);
        }
        self.gate.warn_of_untrusted_proxy(peer, &request.headers);
        let freshness = self.gate.confirm_apps().await;
        let mut routed = if request.uri.path() == pages::paths::NEW_ADDRESS {
            Box::pin(self.gate.visit_at_new_address(&request, peer)).await
        } else {
            Visit::new(&request, peer, &self.gate)
        };
        if matches!(routed, Err(Unroutable::UnknownHost(_)))
            && let Some(peer) = self.reroute_to_root(&mut request, peer)
        {
            routed = Visit::new(&request, &peer, &self.gate);
        }
        let visit = match routed {
            Ok(visit) => visit,
            Err(why) => return self.answered(unroutable(&request, &why), &request),
        };
        if let Err(outage) = freshness.require_for(&visit.app)
            && !visit.is_for_doorward()
        {
            let response = self.refusal(&visit, &mut request, outage);
            return self.answered(response, &request);
        }
        if let Some(response) = pages::moved(&visit) {
            return self.answered(response, &request);
        }
        let mut found = self.find_route(&visit);
        if oauth_paths::DISCOVERY.contains(&visit.path()) {
            match Box::pin(oauth::claims_well_known(&self.gate, &visit)).await {
                Ok(true) => found = self.routes.find(visit.path()),
                Ok(false) => {}
                Err(outage) => return self.answered(reply::native(&outage), &request),
            }
        }
        if let Some((route, parameter)) = found {
            let response = Box::pin(self.serve_route(route, parameter, visit, request, body)).await;
            return Outcome::Answered(response);
        }
        if visit.is_for_doorward() || visit.app.is_portal() {
            return self.answered(not_found(is_page_load(&request)), &request);
        }
        match self.gate.decide(&visit, &request.headers).await {
            Ok(pass) if pass.is_preflight() => {
                cors::strip_preflight(&mut request.headers);
                Outcome::Passed {
                    visit: Arc::new(visit),
                    pass,
                    request,
                    body: Body::empty(),
                }
            }
            Ok(pass) => Outcome::Passed {
                visit: Arc::new(visit),
                pass,
                request,
                body,
            },
            Err(error) => {
                Box::pin(self.gate.log_refusal(&visit, &request.headers, &error)).await;
                let response = self.refusal(&visit, &mut request, error);
                self.answered(response, &request)
            }
        }
    }

    /// Answers an HTTP-01 challenge of our own. Any other token may be the app's.
    pub(super) async fn answer_challenge(&self, request: &Parts) -> Option<Response> {
        let acme = self.gate.identity.certificates.acme()?;
        let answer = acme.http_answer(request.uri.path()).await?;
        Some(self.own_reply(answer.into_response(), &request.headers))
    }

    async fn answer_on_metrics_listener(&self, request: &Parts) -> Response {
        let is_page = false;
        let response = match request.uri.path() {
            "/metrics" | probes::METRICS => probes::metrics(&self.gate).await,
            path => probes::answer(&self.gate, path).unwrap_or_else(|| not_found(is_page)),
        };
        self.own_reply(response, &request.headers)
    }

    pub(super) async fn serve(&self, request: Parts, body: Body, peer: &Arc<Peer>) -> Response {
        match self.dispatch(request, body, peer).await {
            Outcome::Answered(response) => response,
            Outcome::Passed {
                visit,
                pass,
                request,
                body,
            } => {
                if pass.is_preflight() {
                    return Box::pin(self.forward_preflight(visit, pass, request)).await;
                }
                // An app without an upstream has no front page, so it shows Doorward's.
                if visit.path() == "/"
                    && visit.app.config.upstream.is_none()
                    && let Some((route, _)) = self.routes.find(FRONT_PAGE)
                {
                    let visit = Arc::unwrap_or_clone(visit);
                    return Box::pin(self.serve_route(route, None, visit, request, body)).await;
                }
                self.forward(visit, pass, request, body).await
            }
        }
    }

    /// The route of Doorward's, or of the app's dialect, that takes this request; and its
    /// parameter.
    fn find_route(&self, visit: &Visit) -> Option<(Route, Option<String>)> {
        if visit.is_for_front_page() {
            return self.routes.find(FRONT_PAGE);
        }
        if visit.is_for_doorward() {
            return self.routes.find(visit.path());
        }
        if visit.resource_path().is_some() {
            return self.routes.find(RESOURCE_METADATA);
        }
        let found = visit.app.routes.find(visit.path());
        found.filter(|(route, _)| route.claims(&visit.method))
    }

    async fn serve_route(
        &self,
        route: Route,
        parameter: Option<String>,
        visit: Visit,
        request: Parts,
        body: Body,
    ) -> Response {
        let config = &self.gate.config;
        let request_id = reply::request_id(&request.headers);
        let cors = cors_headers(&visit, &request.headers);
        let is_preflight = request.method == Method::OPTIONS && !cors.is_empty();
        let time_limit = config.limits.request_time;
        let response = match self.bodies.read(body, visit.address, time_limit).await {
            Err(error) => error.into_response(),
            Ok(_) if is_preflight => StatusCode::NO_CONTENT.into_response(),
            Ok(body) => {
                let parameter = parameter.unwrap_or_default();
                let call = Call::new(self.gate.clone(), visit, request.headers, body, parameter);
                run_handler(route, call, &request_id).await
            }
        };
        reply::finish(config, (cors, response).into_response(), &request_id)
    }

    async fn forward_preflight(&self, visit: Arc<Visit>, pass: Pass, request: Parts) -> Response {
        let app = &visit.app.config;
        let response = if app.upstream.is_none() {
            cors::allow_preflight(&app.allowed_origins, &request.headers)
        } else {
            let from_app = self.forward(visit, pass, request, Body::empty()).await;
            cors::preflight_answer(&from_app)
        };
        self.own_reply(response, &HeaderMap::new())
    }

    async fn forward(&self, visit: Arc<Visit>, pass: Pass, request: Parts, body: Body) -> Response {
        let is_page = is_page_load(&request);
        let is_grpc = grpc::is_grpc(&request.headers);
        let cors = cors::headers(&visit.app.config.allowed_origins, &request.headers);
        let error = match proxy::forward(&self.gate, &visit, pass, request, body).await {
            Ok(response) => return response,
            Err(error) => error,
        };
        // The request's own headers went to the app.
        let no_headers = HeaderMap::new();
        let mut response = match error {
            UpstreamError::Missing => not_found(is_page),
            UpstreamError::Refused(error) => {
                pages::refusal_without_challenge(&visit, &no_headers, error)
            }
            UpstreamError::Down => {
                let title = "The app is not answering";
                notice(is_page, StatusCode::BAD_GATEWAY, title, APP_DOWN)
            }
            UpstreamError::Silent => {
                let title = "The app is not answering";
                notice(is_page, StatusCode::GATEWAY_TIMEOUT, title, APP_SILENT)
            }
        };
        if is_grpc {
            response = grpc::refusal(response);
        }
        self.own_reply((cors, response).into_response(), &no_headers)
    }

    fn refusal(&self, visit: &Visit, request: &mut Parts, error: Error) -> Response {
        socket::close_as_unauthorised(visit, request, &error)
            .or_else(|| visit.detour(&request.headers, &error))
            .unwrap_or_else(|| pages::refusal(&self.gate, visit, &request.headers, error))
    }

    fn answered(&self, mut response: Response, request: &Parts) -> Outcome {
        if grpc::is_grpc(&request.headers) {
            response = grpc::refusal(response);
        }
        Outcome::Answered(self.own_reply(response, &request.headers))
    }

    pub(super) fn own_reply(&self, response: Response, request_headers: &HeaderMap) -> Response {
        let request_id = reply::request_id(request_headers);
        reply::finish(&self.gate.config, response, &request_id)
    }
}

/// Runs the handler in a task of its own, so that a client that hangs up cannot stop a change
/// half-way.
async fn run_handler(route: Route, call: Call, request_id: &str) -> Response {
    let span = tracing::error_span!("request", request_id);
    let task = tokio::spawn(route.answer(call).instrument(span));
    task.await.unwrap_or_else(|_| {
        let message = "Doorward failed. Its log has the cause.";
        reply::json_error(StatusCode::INTERNAL_SERVER_ERROR, message)
    })
}

/// Other origins may call the APIs, but never read the pages.
fn cors_headers(visit: &Visit, headers: &HeaderMap) -> HeaderMap {
    let is_api = !visit.is_for_doorward() || visit.path().starts_with("/_doorward/api/");
    if is_api {
        cors::headers(&visit.app.config.allowed_origins, headers)
    } else {
        HeaderMap::new()
    }
}

fn is_page_load(request: &Parts) -> bool {
    browser::is_page_load(&request.method, &request.headers)
}

pub(super) fn unroutable(request: &Parts, why: &Unroutable) -> Response {
    let (status, title) = match why {
        Unroutable::Malformed => (StatusCode::BAD_REQUEST, "Bad request"),
        Unroutable::UnknownHost(_) => (StatusCode::MISDIRECTED_REQUEST, "Unknown host"),
    };
    notice(is_page_load(request), status, title, &why.to_string())
}

fn not_found(is_page: bool) -> Response {
    let message = "There is nothing at this address.";
    notice(is_page, StatusCode::NOT_FOUND, "Not found", message)
}
