//! Sends a page of Doorward's own, under headers that allow it nothing from elsewhere.

use askama::Template;
use axum::Extension;
use axum::response::{Html, IntoResponse, Response};
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_FRAME_OPTIONS};
use http::{HeaderName, StatusCode};

const HEADERS: [(HeaderName, &str); 3] = [
    // Without `form-action`, which browsers also apply to where the app redirects after sign-in.
    (
        CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self'; \
         img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'",
    ),
    // Not `no-referrer`, under which browsers post forms as `Origin: null`.
    (REFERRER_POLICY, "strict-origin"),
    (X_FRAME_OPTIONS, "DENY"),
];

pub(crate) fn render(status: StatusCode, page: &impl Template) -> Response {
    match page.render() {
        Ok(html) => (status, HEADERS, Extension(Untitled(html)), Html("")).into_response(),
        Err(error) => {
            tracing::error!("cannot render a page: {error}");
            StatusCode::INTERNAL_SERVER_ERROR.into_response()
        }
    }
}

/// A page that still has [`TITLE`] where the operator's title goes.
#[derive(Clone)]
struct Untitled(String);

/// Nobody's text can hold this, since templates escape it.
const TITLE: &str = "<server-title>";

/// Fills in the title and writes the body, if the response came from [`render`].
pub(crate) fn finish(response: &mut Response, title: &str) {
    if let Some(Untitled(html)) = response.extensions_mut().remove() {
        let Ok(title) = askama::filters::escape(title, askama::filters::Html);
        *response.body_mut() = html.replace(TITLE, &title.to_string()).into();
    }
}
