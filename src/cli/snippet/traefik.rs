//! The config for Traefik's file provider.

use askama::Template;

use super::headers::{self, CLEANED};
use super::plan::Plan;
use super::site::Site;
use crate::proxy::forward_auth::{PASSED_ON, UPGRADES};

#[derive(Template)]
#[template(path = "snippets/traefik.yml", escape = "none")]
struct Traefik<'a> {
    plan: &'a Plan,
}

pub(super) fn render(plan: &Plan) -> askama::Result<String> {
    Traefik { plan }.render()
}

fn host_rule(site: &Site) -> String {
    if let Some(regex) = site.wildcard_regex() {
        return format!("HostRegexp(`{regex}`)");
    }
    match site.host_name() {
        Some(name) => format!("Host(`{name}`)"),
        None => "PathPrefix(`/`)".into(),
    }
}

/// Matches the requests that go to Doorward whole.
fn doorward_rule(site: &Site) -> String {
    let paths = format!("PathRegexp(`{}`)", site.paths_regex());
    let Some(origins) = site.origins_regex() else {
        return paths;
    };
    let preflight = "Method(`OPTIONS`) && HeaderRegexp(`Access-Control-Request-Method`, `.`)";
    format!("({paths} || ({preflight} && HeaderRegexp(`Origin`, `^{origins}$`)))")
}

fn replaced_regex(site: &Site) -> String {
    let mut patterns = headers::dropped_patterns();
    patterns.extend_from_slice(&site.own_headers);
    let cleaned = CLEANED.join("|");
    let others = headers::in_any_spelling(&patterns);
    format!("(?i)^({cleaned}|{UPGRADES}|{others})$")
}
