//! Caddy's config.

use askama::Template;

use super::headers::{self, CLEANED, IDENTITY};
use super::plan::Plan;
use super::site::{Site, literal_regex};
use crate::proxy::forward_auth::{DISGUISED, PASSED_ON, SECRET_HEADER};

#[derive(Template)]
#[template(path = "snippets/Caddyfile", escape = "none")]
struct Caddy<'a> {
    plan: &'a Plan,
}

pub(super) fn render(plan: &Plan) -> askama::Result<String> {
    Caddy { plan }.render()
}

fn copied(site: &Site) -> String {
    let mut names = [&IDENTITY[..], &CLEANED, &[DISGUISED]].concat();
    names.extend(site.own_headers.iter().map(String::as_str));
    names.join(" ")
}
