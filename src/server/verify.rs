//! The verify routes: a proxy's subrequest goes to the gate, and its decision back in the form that
//! the proxy takes.

use std::sync::Arc;

use axum::response::Response;
use http::header::{LOCATION, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, StatusCode};

use crate::gate::{Gate, Visit};
use crate::identity::Error;
use crate::pages;
use crate::proxy::forward_auth::{self, BadSubrequest, Proxy};
use crate::web::peer::Peer;
use crate::web::reply;

/// nginx drops the body of a refusal and cannot relay a redirect, so its snippet fetches the whole
/// answer from here.
const NGINX_ANSWER: &str = "nginx/answer";

/// `route` is the path after `/_doorward/verify/`.
pub(super) async fn answer(
    gate: &Gate,
    route: &str,
    request: &Parts,
    peer: &Arc<Peer>,
) -> Response {
    let headers = &request.headers;
    let own = |response| reply::finish(&gate.config, response, &reply::request_id(headers));
    let Some(proxy) = proxy_of(route) else {
        let message = "The verify routes are nginx, caddy, traefik and envoy/.";
        return own(reply::json_error(StatusCode::NOT_FOUND, message));
    };
    let freshness = gate.confirm_apps().await;
    let mut visit = match forward_auth::original_request(gate, proxy, request, peer) {
        Ok(visit) => visit,
        Err(why) => return own(refuse_subrequest(&why)),
    };
    if let Err(outage) = freshness.require_for(&visit.app) {
        return own(reply::native(&outage));
    }
    if visit.app.config.sends_secrets() {
        // Boxed, so that apps without secrets do not pay for the size of this future.
        let check = Box::pin(forward_auth::check_proxy_secret(
            gate, proxy, request, &mut visit,
        ));
        if let Err(outage) = check.await {
            return own(reply::native(&outage));
        }
    }
    match gate.decide(&visit, headers).await {
        // Things have changed since the refusal that this was to explain.
        Ok(_) if route == NGINX_ANSWER => own(reply::native(&Error::store_down())),
        Ok(pass) => forward_auth::allow(gate, proxy, &visit, &pass, headers),
        Err(error) => {
            // nginx asks a second time for the words of a refusal.
            if route != NGINX_ANSWER {
                Box::pin(gate.log_refusal(&visit, headers, &error)).await;
            }
            let mut refusal = if let Some(detour) = visit.detour(headers, &error) {
                detour
            } else if forward_auth::may_hide_browser(proxy, headers) {
                pages::refusal_without_challenge(&visit, headers, error)
            } else {
                pages::refusal(gate, &visit, headers, error)
            };
            // nginx has taken the challenge of a 401 from its first question.
            if route == NGINX_ANSWER && refusal.status() == StatusCode::UNAUTHORIZED {
                refusal.headers_mut().remove(WWW_AUTHENTICATE);
            }
            own(adapt_redirect(route, &visit, refusal))
        }
    }
}

fn proxy_of(route: &str) -> Option<Proxy> {
    match route {
        "nginx" | NGINX_ANSWER => Some(Proxy::Nginx),
        "caddy" => Some(Proxy::Caddy),
        "traefik" => Some(Proxy::Traefik),
        _ if route.starts_with("envoy/") => Some(Proxy::Envoy),
        _ => None,
    }
}

/// Only a mistake in the proxy's config is logged. Any client could cause the others.
fn refuse_subrequest(why: &BadSubrequest) -> Response {
    if matches!(why, BadSubrequest::Missing(_) | BadSubrequest::OwnRoute) {
        tracing::warn!("{why}");
    }
    let status = match why {
        BadSubrequest::Missing(_) => StatusCode::BAD_REQUEST,
        _ => StatusCode::FORBIDDEN,
    };
    reply::json_error(status, &why.to_string())
}

/// Puts a refusal that redirects into a form that the proxy can pass on.
fn adapt_redirect(route: &str, visit: &Visit, mut refusal: Response) -> Response {
    let Some(location) = refusal.headers_mut().get_mut(LOCATION) else {
        return refusal;
    };
    // Traefik would resolve a bare path against our own address.
    if let Ok(path) = location.to_str()
        && path.starts_with('/')
        && let Ok(absolute) = HeaderValue::try_from(format!("{}{path}", visit.origin))
    {
        *location = absolute;
    }
    if route == "nginx" {
        *refusal.status_mut() = StatusCode::UNAUTHORIZED;
    }
    refusal
}
