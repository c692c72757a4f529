//! The verify routes: a proxy's question goes to the gate, and its decision back in the form that the proxy takes.

use std::sync::Arc;

use axum::response::Response;
use http::header::LOCATION;
use http::request::Parts;
use http::{HeaderValue, StatusCode};

use crate::gate::{Gate, Visit};
use crate::identity::Error;
use crate::pages;
use crate::proxy::forward_auth::{self, BadQuestion, Proxy};
use crate::web::peer::Peer;
use crate::web::reply;

/// nginx drops the body of a refusal and cannot relay a redirect, so its snippet fetches the whole answer from here.
const NGINX_ANSWER: &str = "nginx/answer";

/// `route` is the path after `/_doorward/verify/`.
pub(super) async fn answer(
    gate: &Gate,
    route: &str,
    request: &Parts,
    peer: &Arc<Peer>,
) -> Response {
    let own = |response| reply::own(&gate.config, response, &reply::request_id(&request.headers));
    let proxy = match route {
        "nginx" | NGINX_ANSWER => Proxy::Nginx,
        "caddy" => Proxy::Caddy,
        "traefik" => Proxy::Traefik,
        _ if route.starts_with("envoy/") => Proxy::Envoy,
        _ => {
            return own(reply::json_error(
                StatusCode::NOT_FOUND,
                "The verify routes are nginx, caddy, traefik and envoy/.",
            ));
        }
    };
    let mut visit = match forward_auth::asked_about(gate, proxy, request, peer) {
        Ok(visit) => visit,
        Err(why) => {
            if matches!(why, BadQuestion::Lacks(_) | BadQuestion::OwnRoute) {
                tracing::warn!("{why}");
            }
            let status = if matches!(why, BadQuestion::Lacks(_)) {
                StatusCode::BAD_REQUEST
            } else {
                StatusCode::FORBIDDEN
            };
            return own(reply::json_error(status, &why.to_string()));
        }
    };
    if visit.app.backend.is_some()
        && let Err(outage) = Box::pin(forward_auth::check_proxy_secret(
            gate, proxy, request, &mut visit,
        ))
        .await
    {
        return own(reply::native(&outage));
    }
    match gate.decide(&visit, &request.headers).await {
        // Things have changed since the refusal that this was to explain.
        Ok(_) if route == NGINX_ANSWER => own(reply::native(&Error::store_down())),
        Ok(pass) => forward_auth::allow(gate, proxy, &visit, &pass, &request.headers),
        Err(error) => {
            let detour = visit.detour(&request.headers, &error);
            let refusal = detour
                .unwrap_or_else(|| pages::refusal(&gate.config, &visit, &request.headers, error));
            own(for_proxy(route, &visit, refusal))
        }
    }
}

fn for_proxy(route: &str, visit: &Visit, mut refusal: Response) -> Response {
    let Some(location) = refusal.headers_mut().get_mut(LOCATION) else {
        return refusal;
    };
    // Traefik would resolve a bare path against our own address.
    if let Some(path) = location
        .to_str()
        .ok()
        .filter(|location| location.starts_with('/'))
    {
        *location =
            HeaderValue::try_from(format!("{}{path}", visit.origin)).unwrap_or(location.clone());
    }
    if route == "nginx" {
        *refusal.status_mut() = StatusCode::UNAUTHORIZED;
    }
    refusal
}
