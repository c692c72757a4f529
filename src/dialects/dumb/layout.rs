//! Where DUMB's frontend server sends a request: to its own pages, to DUMB's API, or to an embedded
//! service.
//!
//! The path does not always decide. A service's page calls addresses at the root, and the server
//! works out from the referrer or from a cookie which service is meant.

use axum::response::Response;
use http::header::COOKIE;
use http::{HeaderMap, StatusCode};
use url::Url;

use crate::gate::{Area, SiteLayout, Visit};
use crate::web::cookies::{self, Cookie};
use crate::web::{browser, reply};

pub(super) const SOCKETS: [&str; 3] = ["/ws/status", "/ws/logs", "/ws/metrics"];
const EMBEDDED: [&str; 2] = ["/ui/", "/service/ui/"];

/// The pages that show a service's frame.
const SERVICE_PAGES: [&str; 1] = ["/services/"];

/// Names the service whose page is open.
const SERVICE_COOKIE: &str = "dumb_ui_service";

/// The first segments of the API's routes. The frontend puts `/api` before them.
const API_FOLDERS: [&str; 10] = [
    "ai",
    "auth",
    "config",
    "health",
    "integrations",
    "logs",
    "metrics",
    "notifications",
    "process",
    "seerr-sync",
];
/// Pages of the frontend that are called like a folder of the API.
const NAMESAKE_PAGES: [&str; 2] = ["/ai", "/metrics"];

pub(super) struct Layout;

impl SiteLayout for Layout {
    fn area(&self, path: &str) -> Area {
        if EMBEDDED.iter().any(|folder| path.starts_with(folder)) {
            return Area::Embedded;
        }
        // The server takes `/api` off whether or not a slash follows.
        let is_proxied = path.starts_with("/api") || path.starts_with("/ws/");
        let is_bare_route = is_in_api_folder(path) && !NAMESAKE_PAGES.contains(&path);
        if is_proxied || is_bare_route {
            Area::Api
        } else {
            Area::Pages
        }
    }

    fn may_divert(&self, path: &str, headers: &HeaderMap) -> bool {
        if path.starts_with("/_nuxt/") {
            return false;
        }
        if service_in_referrer(headers, &EMBEDDED).is_some() {
            return true;
        }
        let is_on_service_page = service_in_cookie(headers).is_some()
            || service_in_referrer(headers, &SERVICE_PAGES).is_some();
        is_on_service_page && !is_dumbs_own(path)
    }

    fn detour(&self, visit: &Visit, headers: &HeaderMap) -> Option<Response> {
        if browser::is_page_load(&visit.method, headers) {
            return to_sign_in_without_service(visit, headers);
        }
        let is_unambiguous =
            self.area(visit.path()) == Area::Embedded || is_dumbs_own(visit.path());
        if is_unambiguous || browser::is_websocket(headers) {
            return None;
        }
        // Under `/ui/` the page cookie counts, and the call can reach nothing but the service.
        let service =
            service_in_referrer(headers, &EMBEDDED).or_else(|| service_in_cookie(headers))?;
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-%".contains(&byte);
        if service.is_empty() || !service.bytes().all(is_plain) {
            return None;
        }
        let location = format!("/ui/{service}{}", visit.target);
        Some(reply::redirect(StatusCode::TEMPORARY_REDIRECT, &location))
    }
}

/// With the service's cookie, `/login` could be the service's own page, which is closed to
/// strangers.
fn to_sign_in_without_service(visit: &Visit, headers: &HeaderMap) -> Option<Response> {
    if visit.path() == "/login" || service_in_cookie(headers).is_none() {
        return None;
    }
    let mut response = reply::redirect(StatusCode::FOUND, "/login");
    Cookie::removal(SERVICE_COOKIE).set(&visit.origin, response.headers_mut());
    Some(response)
}

/// Whether the path is an address at which the frontend calls DUMB.
fn is_dumbs_own(path: &str) -> bool {
    SOCKETS.contains(&path) || path.strip_prefix("/api").is_some_and(is_in_api_folder)
}

fn is_in_api_folder(path: &str) -> bool {
    path.split('/')
        .nth(1)
        .is_some_and(|folder| API_FOLDERS.contains(&folder))
}

/// A cookie that cannot be read gives an empty name: the server may still make something of it.
fn service_in_cookie(headers: &HeaderMap) -> Option<String> {
    let is_sent = headers
        .get_all(COOKIE)
        .iter()
        .any(|line| String::from_utf8_lossy(line.as_bytes()).contains(SERVICE_COOKIE));
    if !is_sent {
        return None;
    }
    let service = cookies::values(headers, SERVICE_COOKIE).next();
    Some(service.unwrap_or_default().to_owned())
}

/// The segment after one of `folders`. The server reads the header under both spellings, and as a
/// browser would.
fn service_in_referrer(headers: &HeaderMap, folders: &[&str]) -> Option<String> {
    let mut referrers = ["referer", "referrer"]
        .into_iter()
        .flat_map(|name| headers.get_all(name));
    referrers.find_map(|referrer| {
        let Ok(Ok(url)) = referrer.to_str().map(Url::parse) else {
            return Some(String::new());
        };
        let rest = folders
            .iter()
            .find_map(|folder| url.path().strip_prefix(folder))?;
        rest.split('/').next().map(str::to_owned)
    })
}
