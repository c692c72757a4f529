//! Each name's certificate, for Prometheus.

use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::certificates::{NameStatus, Source};
use crate::model::Timestamp;

/// The names are hosts, which hold nothing that a label would have to escape.
type ByName = Family<[(&'static str, String); 1], Gauge>;

type ByNameAndSource = Family<[(&'static str, String); 2], Gauge>;

/// Made anew for each scrape, so that a name that was removed leaves no series behind.
pub(in crate::server) fn registry(names: &[NameStatus], now: Timestamp) -> Registry {
    let mut registry = Registry::with_prefix("doorward_certificate");
    if names.is_empty() {
        return registry;
    }
    let ends = ByName::default();
    let failures = ByName::default();
    let served = ByNameAndSource::default();
    for status in names {
        let source = source_label(status.source).to_owned();
        let labels = [("name", status.name.clone()), ("source", source)];
        let is_served = status.is_served(now);
        served.get_or_create(&labels).set(is_served.into());
        let label = [("name", status.name.clone())];
        if let Some(end) = status.ends_at {
            ends.get_or_create(&label).set(end.seconds());
        }
        failures.get_or_create(&label).set(status.failures.into());
    }
    registry.register("ok", "Whether the name has one that has not ended", served);
    registry.register("expiry_seconds", "When it ends, in Unix time", ends);
    registry.register("failures", "Orders that failed in a row", failures);
    registry
}

fn source_label(source: Source) -> &'static str {
    match source {
        Source::File => "file",
        Source::Acme => "acme",
        Source::LocalCa => "local_ca",
        Source::None => "none",
    }
}
