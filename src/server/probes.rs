//! Liveness, readiness and metrics.

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;

use crate::gate::{Call, Gate};
use crate::identity::{Admin, Error};
use crate::web::reply;

pub(super) const METRICS: &str = "/_doorward/metrics";

/// These answer on any host.
pub(super) fn answer(gate: &Gate, path: &str) -> Option<Response> {
    match path {
        "/_doorward/readyz" if !gate.identity.is_ready() => {
            Some(reply::native(&Error::store_down()))
        }
        "/_doorward/healthz" | "/_doorward/readyz" => Some("ok\n".into_response()),
        _ => None,
    }
}

/// For a `super_admin`'s key, without scopes or with `metrics:read`.
pub(super) async fn metrics_by_key(call: Call) -> Response {
    let admitted = call
        .gate
        .identify(&call.visit, &call.headers)
        .await
        .and_then(|(grant, _)| match grant.caller.session() {
            Some(_) => Err(Error::Forbidden("Metrics take an API key.")),
            None => Admin::new(call.me(grant), Some("metrics:read"))?.require_super(),
        });
    admitted.map_or_else(
        |error| reply::native(&error.into_ended_session()),
        |()| metrics(&call.gate),
    )
}

pub(super) fn metrics(gate: &Gate) -> Response {
    let metrics = gate.identity.metrics();
    metrics.store_up.set(gate.identity.is_ready().into());
    (
        [(
            CONTENT_TYPE,
            "application/openmetrics-text; version=1.0.0; charset=utf-8",
        )],
        metrics.text(),
    )
        .into_response()
}
