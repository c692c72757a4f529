//! Where credentials travel in a request: ours on the way in, and a backend's on the way out.

use http::HeaderValue;

use crate::model::Secret;

/// How a credential travelled, which decides whether the request could be forged.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Carrier {
    /// The caller chose to send it.
    Header,
    /// The browser sends it by itself, whoever made the request.
    Cookie,
}

/// A backend's credential, as the app expects it.
#[derive(Clone)]
pub(crate) enum BackendCredential {
    /// In `Authorization`, instead of the client's.
    Bearer(Secret),
    /// A cookie's name and value. The name must be among the dialect's cookies, so that no client
    /// can send its own.
    Cookie(&'static str, Secret),
    /// A parameter's name and value, instead of the client's of that name. Only the built-in proxy
    /// can send this.
    Query(&'static str, Secret),
}

impl BackendCredential {
    /// The `Cookie` line for the app. `cookies` is the line that it gets otherwise.
    pub(crate) fn with_cookies(&self, cookies: Option<HeaderValue>) -> Option<HeaderValue> {
        let Self::Cookie(name, value) = self else {
            return cookies;
        };
        let mut line = format!("{name}={}", value.expose()).into_bytes();
        if let Some(others) = cookies {
            line.extend(b"; ");
            line.extend(others.as_bytes());
        }
        HeaderValue::from_bytes(&line).ok()
    }

    pub(crate) fn authorization(&self) -> Option<HeaderValue> {
        let Self::Bearer(token) = self else {
            return None;
        };
        format!("Bearer {}", token.expose()).try_into().ok()
    }

    /// The path and query for the app. `target` is what it gets otherwise.
    pub(crate) fn with_target(&self, target: &str) -> String {
        let Self::Query(name, value) = self else {
            return target.to_owned();
        };
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let is_kept =
            |pair: &&str| form_urlencoded::parse(pair.as_bytes()).any(|(other, _)| other != *name);
        let own = format!("{name}={}", value.expose());
        let pairs: Vec<&str> = query
            .split('&')
            .filter(is_kept)
            .chain([own.as_str()])
            .collect();
        format!("{path}?{}", pairs.join("&"))
    }
}
