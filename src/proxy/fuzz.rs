//! What must hold, for any input, of the parsers that a request passes on its way to an app.

use std::net::IpAddr;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::cookies::{drop_reserved_set_cookies, for_app};
use crate::config::AppConfig;
use crate::gate::{App, path_readings};
use crate::web::{cookies, forwarding, return_address};

/// What a URL parser serves for a path is one of the readings that were checked.
pub(crate) fn path(path: &str) {
    let is_path_byte = |byte: u8| byte.is_ascii_graphic() && !b"?#".contains(&byte);
    let can_arrive = path.starts_with('/') && path.bytes().all(is_path_byte);
    if can_arrive && let Ok(url) = url::Url::parse(&format!("http://host{path}")) {
        let served: Vec<u8> = percent_encoding::percent_decode_str(url.path()).collect();
        assert!(
            path_readings(path).is_none_or(|all| all.iter().any(|reading| **reading == *served)),
            "{path} is served as {}",
            url.path()
        );
    }
}

/// Whatever a client writes, the address that the trusted proxy added counts.
pub(crate) fn forwarding(bytes: &[u8]) {
    let name = HeaderName::from_static("x-forwarded-for");
    let proxy = IpAddr::from([10, 0, 0, 1]);
    let trusted = ["10.0.0.0/8".parse().expect("a network")];
    let mut headers = lines(name.clone(), bytes);
    // Any result will do here, as long as nothing panics.
    forwarding::client_address(proxy, &headers, &trusted);

    headers.append(name, HeaderValue::from_static("198.51.100.1"));
    let client = forwarding::client_address(proxy, &headers, &trusted);
    assert_eq!(client.to_string(), "198.51.100.1");
}

/// An app can neither read our cookie, nor set one that the browser would send back as ours.
pub(crate) fn cookies(bytes: &[u8]) {
    let config = AppConfig::named("a".into());
    let app = App::new(
        &config,
        ([127, 0, 0, 1], 0).into(),
        Default::default(),
        |_| None,
    )
    .expect("an app");

    let mut cleaned = HeaderMap::new();
    if let Some(line) = for_app(&lines(COOKIE, bytes), &app) {
        cleaned.insert(COOKIE, line);
    }
    assert_eq!(cookies::values(&cleaned, cookies::SESSION).count(), 0);

    let mut set_by_app = lines(SET_COOKIE, bytes);
    drop_reserved_set_cookies(&mut set_by_app, &app);
    for line in set_by_app.values() {
        let mut attributes = line.as_bytes().split(|byte| *byte == b';');
        let pair = attributes.next().unwrap_or_default().trim_ascii();
        let sent_back = lines(COOKIE, pair.strip_prefix(b"=").unwrap_or(pair));
        assert_eq!(cookies::values(&sent_back, cookies::SESSION).count(), 0);
    }
}

/// An accepted address stays on the site as a browser reads it, and fits in a header.
pub(crate) fn return_address(next: &str) {
    let base = url::Url::parse("https://app.example/_doorward/login").expect("a URL");
    let own = "https://app.example".parse().expect("an origin");
    if let Some(path) = return_address::parse(next, &own) {
        assert_eq!(base.join(&path).map(|url| url.origin()), Ok(base.origin()));
        assert!(HeaderValue::try_from(path).is_ok());
    }
}

fn lines(name: HeaderName, bytes: &[u8]) -> HeaderMap {
    bytes
        .split(|byte| *byte == b'\n')
        .take(100)
        .filter_map(|line| Some((name.clone(), HeaderValue::from_bytes(line).ok()?)))
        .collect()
}
