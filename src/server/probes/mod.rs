//! Liveness, readiness and metrics.

pub(super) mod connection_report;

use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use tokio::time::timeout;

use super::https;
use crate::gate::{Call, Gate};
use crate::identity::{Admin, Error};
use crate::web::reply;

pub(super) const METRICS: &str = "/_doorward/metrics";

const STORE_PATIENCE: Duration = Duration::from_secs(1);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The answer to a liveness or readiness probe, if the path is one. Probes work on any host.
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
    match require_metrics_key(&call).await {
        Ok(()) => metrics(&call.gate).await,
        Err(error) => reply::native(&error.into_ended_session()),
    }
}

async fn require_metrics_key(call: &Call) -> Result<(), Error> {
    let (grant, _) = call.gate.identify(&call.visit, &call.headers).await?;
    if grant.caller.session().is_some() {
        return Err(Error::Forbidden("Metrics take an API key."));
    }
    let admin = Admin::new(call.me(grant), Some("metrics:read"))?;
    admin.require_super()
}

pub(super) async fn metrics(gate: &Gate) -> Response {
    // The other metrics matter most while the store is down, so they do not wait for it.
    let status = timeout(STORE_PATIENCE, gate.identity.certificates.status()).await;
    let names = status.ok().and_then(Result::ok).unwrap_or_default();
    let of_certificates = https::metrics::registry(&names, gate.identity.now());
    let metrics = gate.identity.metrics();
    metrics.store_up.set(gate.identity.is_ready().into());
    let text = metrics.text(&of_certificates);
    ([(CONTENT_TYPE, OPEN_METRICS)], text).into_response()
}
