//! Sends each request to a probe, to one of Doorward's own routes, or through the gate to its app.

use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use tracing::Instrument;

use super::bodies::BodyBudget;
use super::{StartError, probes, verify};
use crate::api;
use crate::config::Config;
use crate::gate::{Apps, Call, Gate, Pass, Route, Routes, Unroutable, Visit};
use crate::identity::Identity;
use crate::model::Clock;
use crate::pages::{self, notice};
use crate::proxy::{UpstreamError, forward_auth, socket};
use crate::web::peer::Peer;
use crate::web::{browser, cors, reply};

/// What every listener serves.
pub(super) struct Site {
    pub gate: Arc<Gate>,
    /// Those under `/_doorward`.
    routes: Routes,
    bodies: BodyBudget,
    /// The listener that serves metrics and probes, and nothing else.
    pub metrics_listener: Option<std::net::SocketAddr>,
}

/// A request that the gate let through, or the answer that ends it here.
pub(super) enum Outcome {
    Passed(Arc<Visit>, Pass, Parts, Body),
    Answered(Response),
}

impl Site {
    pub async fn open(
        config: Config,
        apps: Apps,
        clock: Arc<dyn Clock>,
    ) -> Result<Self, StartError> {
        let identity = Identity::open(&config, clock).await?;
        identity
            .follow_settings(&config)
            .await
            .map_err(StartError::InitialAdmin)?;
        identity
            .setup
            .create_initial_admin(&config)
            .await
            .map_err(StartError::InitialAdmin)?;
        identity
            .providers
            .declare(&config.providers)
            .await
            .map_err(StartError::Settings)?;
        crate::dialects::prepare(&identity, &config)
            .await
            .map_err(StartError::Settings)?;
        identity
            .backends
            .serve(apps.backends())
            .await
            .map_err(StartError::Record)?;
        let routes = pages::routes()
            .with("/_doorward/api/v1", &api::routes())
            .get("/_doorward/openapi.json", api::document)
            .get(probes::METRICS, probes::metrics_by_key);
        Ok(Self {
            gate: Arc::new(Gate {
                identity,
                config,
                apps: apps.into(),
            }),
            routes,
            bodies: BodyBudget::default(),
            metrics_listener: None,
        })
    }

    pub async fn answer(&self, request: Request<Incoming>, peer: &Arc<Peer>) -> Response {
        let (request, body) = request.into_parts();
        if self.metrics_listener == Some(peer.listener) {
            let answer = match request.uri.path() {
                "/metrics" | probes::METRICS => probes::metrics(&self.gate),
                path => probes::answer(&self.gate, path).unwrap_or_else(|| not_found(false)),
            };
            return reply::own(
                &self.gate.config,
                answer,
                &reply::request_id(&request.headers),
            );
        }
        if let Some(route) = request.uri.path().strip_prefix(forward_auth::ROUTES) {
            return verify::answer(&self.gate, route, &request, peer).await;
        }
        // Boxed, so that a proxy's question does not pay for the size of this.
        Box::pin(self.serve(request, Body::new(body), peer)).await
    }

    async fn serve(&self, request: Parts, body: Body, peer: &Arc<Peer>) -> Response {
        match self.judge(request, body, peer).await {
            Outcome::Passed(visit, _, request, body)
                if visit.path() == "/"
                    && visit.app.config.upstream.is_none()
                    && let Some((home, _)) = self.routes.find("/_doorward") =>
            {
                Box::pin(self.own_route(home, None, Arc::unwrap_or_clone(visit), request, body))
                    .await
            }
            Outcome::Passed(visit, pass, request, body) => {
                self.forward(visit, pass, request, body).await
            }
            Outcome::Answered(response) => response,
        }
    }

    pub async fn judge(&self, mut request: Parts, body: Body, peer: &Arc<Peer>) -> Outcome {
        let (is_page, config) = (
            || browser::is_page_load(&request.method, &request.headers),
            &self.gate.config,
        );
        let own = match (
            probes::answer(&self.gate, request.uri.path()),
            Visit::new(&request, peer, &self.gate),
        ) {
            (Some(answer), _) => answer,
            _ if request.method == Method::CONNECT => {
                reply::json_error(StatusCode::METHOD_NOT_ALLOWED, "CONNECT is not served.")
            }
            (_, Err(why @ Unroutable::Malformed)) => notice(
                is_page(),
                StatusCode::BAD_REQUEST,
                "Bad request",
                &why.to_string(),
            ),
            (_, Err(why)) => notice(
                is_page(),
                StatusCode::MISDIRECTED_REQUEST,
                "Unknown host",
                &why.to_string(),
            ),
            (_, Ok(visit)) if let Some(answer) = pages::moved(config, &visit) => answer,
            (_, Ok(visit)) => match self.route(&visit) {
                Some((route, parameter)) => {
                    return Outcome::Answered(
                        Box::pin(self.own_route(route, parameter, visit, request, body)).await,
                    );
                }
                None if visit.is_for_doorward() || visit.app.is_portal() => not_found(is_page()),
                None => match self.gate.decide(&visit, &request.headers).await {
                    Ok(pass) => return Outcome::Passed(Arc::new(visit), pass, request, body),
                    Err(error) => socket::close_as_unauthorised(&visit, &mut request, &error)
                        .or_else(|| visit.detour(&request.headers, &error))
                        .unwrap_or_else(|| pages::refusal(config, &visit, &request.headers, error)),
                },
            },
        };
        Outcome::Answered(reply::own(
            &self.gate.config,
            own,
            &reply::request_id(&request.headers),
        ))
    }

    fn route(&self, visit: &Visit) -> Option<(Route, Option<String>)> {
        match visit.path() {
            _ if visit.is_for_front_page() => self.routes.find("/_doorward"),
            path if visit.is_for_doorward() => self.routes.find(path),
            path => visit
                .app
                .routes
                .find(path)
                .filter(|(route, _)| route.claims(&visit.method)),
        }
    }

    async fn forward(&self, visit: Arc<Visit>, pass: Pass, request: Parts, body: Body) -> Response {
        const DOWN: &str = "Doorward is running, but the upstream app behind it is down or cannot be reached. Doorward's log has the cause.";
        let (is_page, none) = (
            browser::is_page_load(&request.method, &request.headers),
            http::HeaderMap::new(),
        );
        let failure = match crate::proxy::forward(&self.gate, &visit, pass, request, body).await {
            Ok(from_app) => return from_app,
            Err(UpstreamError::Missing) => not_found(is_page),
            Err(UpstreamError::Refused(error)) => {
                pages::refusal(&self.gate.config, &visit, &none, error)
            }
            Err(UpstreamError::Down) => notice(
                is_page,
                StatusCode::BAD_GATEWAY,
                "The app is not answering",
                DOWN,
            ),
        };
        reply::own(&self.gate.config, failure, &reply::request_id(&none))
    }

    async fn own_route(
        &self,
        route: Route,
        parameter: Option<String>,
        visit: Visit,
        request: Parts,
        body: Body,
    ) -> Response {
        let id = reply::request_id(&request.headers);
        let is_api = !visit.is_for_doorward() || visit.path().starts_with("/_doorward/api/");
        let cors = if is_api {
            cors::headers(&visit.app.config.allowed_origins, &request.headers)
        } else {
            http::HeaderMap::new()
        };
        let response = match self
            .bodies
            .read(body, visit.address, self.gate.config.limits.request_time)
            .await
        {
            Err(error) => error.into_response(),
            Ok(_) if request.method == Method::OPTIONS && !cors.is_empty() => {
                StatusCode::NO_CONTENT.into_response()
            }
            Ok(body) => {
                let call = Call::new(
                    self.gate.clone(),
                    visit,
                    request.headers,
                    body,
                    parameter.unwrap_or_default(),
                );
                // A task of its own, so that a client that hangs up cannot stop a change half-way.
                let answer = tokio::spawn(
                    route
                        .answer(call)
                        .instrument(tracing::error_span!("request", request_id = id)),
                )
                .await;
                answer.unwrap_or_else(|_| {
                    reply::json_error(
                        StatusCode::INTERNAL_SERVER_ERROR,
                        "Doorward failed. Its log has the cause.",
                    )
                })
            }
        };
        reply::own(&self.gate.config, (cors, response).into_response(), &id)
    }
}

fn not_found(is_page: bool) -> Response {
    notice(
        is_page,
        StatusCode::NOT_FOUND,
        "Not found",
        "There is nothing at this address.",
    )
}
