//! What must hold, for any input, of the parsers that a request passes on its way to an app.

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::config::AppConfig;
use crate::gate::{App, path_readings};
use crate::web::{cookies, forwarding, return_address};

/// What a URL parser serves for a path is one of the readings that were judged.
pub(crate) fn path(path: &str) {
    let can_arrive = path.starts_with('/')
        && path
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"?#".contains(&byte));
    if let (true, Ok(url)) = (can_arrive, url::Url::parse(&format!("http://host{path}"))) {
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
    let (name, trusted) = (
        HeaderName::from_static("x-forwarded-for"),
        ["10.0.0.0/8".parse().expect("a network")],
    );
    forwarding::client_address([10, 0, 0, 1].into(), &lines(name.clone(), bytes), &trusted);
    let mut headers = lines(name.clone(), bytes);
    headers.append(name, HeaderValue::from_static("198.51.100.1"));
    assert_eq!(
        forwarding::client_address([10, 0, 0, 1].into(), &headers, &trusted).to_string(),
        "198.51.100.1"
    );
}

/// An app can neither read our cookie, nor set one that the browser would send back as ours.
pub(crate) fn cookies(bytes: &[u8]) {
    let app = App::new(
        &AppConfig::named("a".into()),
        ([127, 0, 0, 1], 0).into(),
        &[],
        |_| None,
    )
    .expect("an app");
    let cleaned: HeaderMap = super::cookies::for_app(&lines(COOKIE, bytes), &app)
        .map(|line| (COOKIE, line))
        .into_iter()
        .collect();
    assert_eq!(cookies::values(&cleaned, cookies::SESSION).count(), 0);
    let mut set = lines(SET_COOKIE, bytes);
    super::cookies::keep_from_app(&mut set, &app);
    for pair in set
        .values()
        .filter_map(|line| line.as_bytes().split(|byte| *byte == b';').next())
        .map(<[u8]>::trim_ascii)
    {
        assert_eq!(
            cookies::values(
                &lines(COOKIE, pair.strip_prefix(b"=").unwrap_or(pair)),
                cookies::SESSION
            )
            .count(),
            0
        );
    }
}

/// An accepted address stays on the site as a browser reads it, and fits in a header.
pub(crate) fn return_address(next: &str) {
    let base = url::Url::parse("https://app.example/_doorward/login").expect("a URL");
    if let Some(path) =
        return_address::parse(next, &"https://app.example".parse().expect("an origin"))
    {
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
