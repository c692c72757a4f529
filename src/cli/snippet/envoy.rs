//! Envoy's config.

use std::collections::BTreeSet;

use askama::Template;

use super::headers::{self, DROPPED};
use super::plan::Plan;
use crate::proxy::forward_auth::{APP_HEADER, PASSED_ON, SECRET_HEADER};
use crate::proxy::identity_headers;

#[derive(Template)]
#[template(path = "snippets/envoy.yaml", escape = "none")]
struct Envoy<'a> {
    plan: &'a Plan,
    /// Those of all sites, since they share one filter.
    own_headers: BTreeSet<&'a String>,
}

pub(super) fn render(plan: &Plan) -> askama::Result<String> {
    let own_headers = plan.sites.iter().flat_map(|site| &site.own_headers);
    let own_headers = own_headers.collect();
    Envoy { plan, own_headers }.render()
}

/// Envoy removes the headers that an allow names, so it must show Doorward each one that may be
/// among them.
fn shown_prefixes() -> BTreeSet<&'static str> {
    let names = identity_headers::prefixes().chain(identity_headers::single_names());
    names.filter_map(|name| name.split('-').next()).collect()
}

fn in_any_spelling(name: &str) -> String {
    headers::in_any_spelling(&[name.into()])
}
