//! The style sheet, the script and the logo.

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};

use crate::gate::Call;

pub(super) async fn asset(call: Call) -> Response {
    let built_in = |text: &'static str, kind| (Bytes::from(text), kind);
    let (bytes, kind) =
        match call.parameter.as_str() {
            "style.css" => built_in(
                include_str!("../../assets/style.css"),
                "text/css; charset=utf-8",
            ),
            "pages.js" => built_in(
                include_str!("../../assets/pages.js"),
                "text/javascript; charset=utf-8",
            ),
            "logo" => call.gate.config.logo.clone().unwrap_or_else(|| {
                built_in(include_str!("../../assets/icon.svg"), "image/svg+xml")
            }),
            _ => return StatusCode::NOT_FOUND.into_response(),
        };
    // An SVG that is opened by itself could run scripts.
    (
        [
            (CONTENT_TYPE, kind),
            (CACHE_CONTROL, "max-age=3600"),
            (CONTENT_SECURITY_POLICY, "script-src 'none'"),
        ],
        bytes,
    )
        .into_response()
}
