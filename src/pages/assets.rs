//! The style sheet, the script and the logo.

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};

use crate::gate::Call;

const STYLE: &str = include_str!("../../assets/style.css");
const SCRIPT: &str = include_str!("../../assets/pages.js");
const DEFAULT_LOGO: &str = include_str!("../../assets/icon.svg");

pub(super) async fn asset(call: Call) -> Response {
    let (bytes, content_type) = match call.parameter.as_str() {
        "style.css" => (Bytes::from(STYLE), "text/css; charset=utf-8"),
        "pages.js" => (Bytes::from(SCRIPT), "text/javascript; charset=utf-8"),
        "logo" => match &call.gate.config.logo {
            Some(logo) => logo.clone(),
            None => (Bytes::from(DEFAULT_LOGO), "image/svg+xml"),
        },
        _ => return StatusCode::NOT_FOUND.into_response(),
    };
    let headers = [
        (CONTENT_TYPE, content_type),
        (CACHE_CONTROL, "max-age=3600"),
        // An SVG that is opened by itself could run scripts.
        (CONTENT_SECURITY_POLICY, "script-src 'none'"),
    ];
    (headers, bytes).into_response()
}
