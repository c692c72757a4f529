//! FreeSDN: the native API at `/api/v1/`, and the permissions that the product's own routes need.

use axum::response::Response;
use http::{HeaderMap, Method, StatusCode};

use crate::config::{Allow, AppConfig, Rule};
use crate::gate::{Call, Dialect, Routes, cookies, frontend, reply};
use crate::identity::Error;

/// Each folder under `/api/v1/`, its resource, and the one action that covers all writes, where it has only one.
const RESOURCES: [(&str, &str, Option<&str>); 17] = [
    ("switches", "device", None),
    ("devices", "device", None),
    ("sites", "site", None),
    ("controllers", "controller", None),
    ("network", "network", None),
    ("networks", "network", None),
    ("firewall", "firewall", None),
    ("hypervisor", "hypervisor", None),
    ("firmware", "firmware", None),
    ("alerts", "alert", None),
    ("agents", "agent", Some("write")),
    ("events", "event", Some("write")),
    ("analytics", "analytics", Some("write")),
    ("config", "config", Some("write")),
    ("vpn", "vpn", Some("write")),
    ("audit", "audit", Some("write")),
    ("settings", "settings", Some("write")),
];

/// Each folder, and the module whose `.view` reads it and whose `.manage` writes to it.
const MODULES: [(&str, &str); 7] = [
    ("cameras", "cameras"),
    ("gateway", "gateway"),
    ("voip", "voip"),
    ("access", "access"),
    ("storage", "storage"),
    ("backup", "backup"),
    ("backups", "backup"),
];

pub(in crate::dialects) struct FreeSdn;

impl Dialect for FreeSdn {
    fn routes(&self, _: &AppConfig) -> Routes {
        // Its frontend takes a 401 for the end of the session, so an unknown auth route must not reach the gate.
        let not_found = || reply::json_error(StatusCode::NOT_FOUND, "There is nothing at this address.");
        let unknown = Routes::default()
            .get("/api/v1/auth/{*rest}", move |_: Call| async move { not_found() })
            .wrong_method(not_found);
        unknown.with("/api/v1", &crate::api::routes())
    }

    fn rules(&self, _: &AppConfig) -> Vec<Rule> {
        let mut rules = frontend(
            "/assets/* /locales/* /login /setup /register /forgot-password /reset-password /auth/sso/callback /auth/callback",
        );
        for (folder, resource, write) in RESOURCES {
            for (rest, methods, action) in [
                ("/*", &[Method::GET, Method::OPTIONS][..], "read"),
                ("", &[Method::POST], write.unwrap_or("create")),
                ("/", &[Method::POST], write.unwrap_or("create")),
                ("/*", &[Method::DELETE], write.unwrap_or("delete")),
                ("/*", &[], write.unwrap_or("update")),
            ] {
                let rule = Rule::new(&format!("/api/v1/{folder}{rest}"), methods, Allow::SignedIn);
                rules.push(Rule { permission: Some(format!("{resource}:{action}")), ..rule });
            }
        }
        for (folder, module) in MODULES {
            for (methods, action) in [(&[Method::GET, Method::OPTIONS][..], "view"), (&[], "manage")] {
                let rule = Rule::new(&format!("/api/v1/{folder}/*"), methods, Allow::SignedIn);
                rules.push(Rule { permission: Some(format!("{module}.{action}")), ..rule });
            }
        }
        rules
    }

    fn cookies(&self) -> &'static [&'static str] {
        &[cookies::ACCESS, cookies::REFRESH]
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        reply::native(&error.into_ended_session())
    }
}
