//! Each name's certificate, for Prometheus.

use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::certificates::NameStatus;

/// The names are hosts, which hold nothing that a label would have to escape.
type ByName = Family<[(&'static str, String); 1], Gauge>;

/// Made anew for each scrape, so that a name that was removed leaves no series behind.
pub(in crate::server) fn registry(names: &[NameStatus]) -> Registry {
    let mut registry = Registry::with_prefix("doorward_certificate");
    if names.is_empty() {
        return registry;
    }
    let ends = ByName::default();
    let failures = ByName::default();
    for status in names {
        let label = [("name", status.name.clone())];
        if let Some(end) = status.ends_at {
            ends.get_or_create(&label).set(end.seconds());
        }
        failures.get_or_create(&label).set(status.failures.into());
    }
    registry.register("expiry_seconds", "When it ends, in Unix time", ends);
    registry.register("failures", "Orders that failed in a row", failures);
    registry
}
