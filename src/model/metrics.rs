//! What is counted for Prometheus. No label holds a name, an address or a path.

use prometheus_client::encoding::text::{encode, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

type Labelled = Family<[(&'static str, String); 1], Counter>;

pub(crate) struct Metrics {
    registry: Registry,
    events: Labelled,
    pub allowed: Counter,
    pub asked_to_sign_in: Counter,
    pub forbidden: Counter,
    pub undecided: Counter,
    pub lookups: Counter,
    pub stream_checks: Counter,
    pub connections: Gauge,
    pub store_up: Gauge,
}

impl Default for Metrics {
    fn default() -> Self {
        let checks = Labelled::default();
        let events = Labelled::default();
        let lookups = Counter::default();
        let stream_checks = Counter::default();
        let connections = Gauge::default();
        let store_up = Gauge::default();

        let mut registry = Registry::with_prefix("doorward");
        registry.register("checks", "Decisions of the gate", checks.clone());
        registry.register("events", "Entries of the audit log", events.clone());
        registry.register(
            "credential_lookups",
            "Credentials that were read from the database, not the cache",
            lookups.clone(),
        );
        registry.register(
            "stream_checks",
            "Decisions that were repeated for open sockets and streams",
            stream_checks.clone(),
        );
        registry.register("connections", "Open connections", connections.clone());
        registry.register(
            "store_up",
            "Whether the database answered within the last second",
            store_up.clone(),
        );
        let check = |result: &str| checks.get_or_create(&[("result", result.into())]).clone();
        Self {
            registry,
            events,
            allowed: check("allowed"),
            asked_to_sign_in: check("sign_in"),
            forbidden: check("forbidden"),
            undecided: check("undecided"),
            lookups,
            stream_checks,
            connections,
            store_up,
        }
    }
}

impl Metrics {
    pub fn count_event(&self, action: &str) {
        self.events
            .get_or_create(&[("action", action.into())])
            .inc();
    }

    /// These and `more`, in the OpenMetrics format.
    pub fn text(&self, more: &Registry) -> String {
        let mut text = String::new();
        encode_registry(&mut text, &self.registry)
            .and_then(|()| encode(&mut text, more))
            .expect("a string takes any text");
        text
    }
}
