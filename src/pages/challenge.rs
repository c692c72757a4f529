//! Tells an agent that was refused at an app with `oauth = true` how to get a token (RFC 9728).

use axum::response::Response;
use http::header::{
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, AUTHORIZATION, WWW_AUTHENTICATE,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::gate::{TOKEN_OUT_OF_SCOPE, Visit};
use crate::identity::Error;
use crate::web::authorization::bearer;
use crate::web::headers::put;
use crate::web::oauth_paths::RESOURCE_METADATA;

const MAX_PATH_BYTES: usize = 512;

/// A `Bearer` challenge, and the status of the refusals that it belongs to.
pub(super) struct Challenge {
    status: StatusCode,
    text: String,
}

impl Challenge {
    /// `None` if the app takes no OAuth tokens.
    pub fn of(visit: &Visit, headers: &HeaderMap, refusal: &Error) -> Option<Self> {
        if !visit.app.config.oauth {
            return None;
        }
        let has_token = headers.get(AUTHORIZATION).and_then(bearer).is_some();
        let mut status = StatusCode::UNAUTHORIZED;
        let mut error = "";
        if matches!(refusal, Error::Forbidden(TOKEN_OUT_OF_SCOPE)) {
            status = StatusCode::FORBIDDEN;
            error = r#", error="insufficient_scope""#;
        } else if has_token {
            error = r#", error="invalid_token""#;
        }
        let metadata = metadata_url(visit);
        let scope = visit.app.oauth_scopes().join(" ");
        let text = format!(r#"Bearer resource_metadata="{metadata}", scope="{scope}"{error}"#);
        Some(Self { status, text })
    }

    /// It comes first, since some clients read no further. A challenge for a password stays.
    pub fn add_to(&self, response: &mut Response) {
        if response.status() != self.status {
            return;
        }
        let headers = response.headers_mut();
        let basic = headers
            .get(WWW_AUTHENTICATE)
            .filter(|value| value.as_bytes().starts_with(b"Basic "))
            .cloned();
        put(headers, WWW_AUTHENTICATE, &self.text);
        if let Some(basic) = basic {
            headers.append(WWW_AUTHENTICATE, basic);
        }
        if headers.contains_key(ACCESS_CONTROL_ALLOW_ORIGIN) {
            let name = HeaderValue::from_static("WWW-Authenticate");
            headers.append(ACCESS_CONTROL_EXPOSE_HEADERS, name);
        }
    }
}

/// A client checks that the metadata is about the URL that it asked for, so the path is kept unless
/// it is unfit for a header.
fn metadata_url(visit: &Visit) -> String {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\\');
    let path = visit.path();
    let is_kept = path != "/" && path.len() <= MAX_PATH_BYTES && path.bytes().all(is_plain);
    let path = if is_kept { path } else { "" };
    format!("{}{RESOURCE_METADATA}{path}", visit.origin)
}
