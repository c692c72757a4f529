//! Doorward's own front page, which also stands in for an app that has no upstream.

use askama::Template;
use http::StatusCode;

use super::frame::render;
use super::notice::Page;
use crate::gate::Call;

#[derive(Template)]
#[template(path = "home.html")]
struct Home<'a> {
    name: Option<&'a str>,
    setup_done: bool,
    has_upstream: bool,
}

pub(super) async fn show(call: Call) -> Page {
    let me = call.signed_in().await?;
    let home = Home {
        name: me.as_ref().map(|me| me.account().display_name()),
        setup_done: call.identity().setup_done().await?,
        has_upstream: call.visit.app.config.upstream.is_some(),
    };
    Ok(render(StatusCode::OK, &home))
}
