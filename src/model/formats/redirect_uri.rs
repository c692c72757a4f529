//! Which addresses a client may register, and when a requested one is the same.

use url::Url;

use super::host::Origin;

const MOST_BYTES: usize = 2000;
/// A browser runs or shows these itself, so no app would get the answer.
const REFUSED_SCHEMES: [&str; 10] = [
    "about",
    "blob",
    "data",
    "file",
    "filesystem",
    "ftp",
    "javascript",
    "vbscript",
    "ws",
    "wss",
];
const LOOPBACK_PREFIXES: [&str; 3] = ["http://127.0.0.1", "http://[::1]", "http://localhost"];

/// An absolute URI, of the web or of a native app's own scheme, that can stand in a `Location`
/// header as it is.
pub(crate) fn check_redirect_uri(text: &str) -> Result<(), String> {
    if text.len() > MOST_BYTES {
        return Err(format!("An address may be {MOST_BYTES} bytes at most."));
    }
    match problem(text) {
        Some(why) => Err(format!("{text:?} {why}.")),
        None => Ok(()),
    }
}

fn problem(text: &str) -> Option<&'static str> {
    const NOT_ABSOLUTE: &str = "is not a whole address, like https://app.example.com/callback";

    if text.contains(|c: char| !c.is_ascii_graphic() || "\\\"<>".contains(c)) {
        return Some("holds a character that must be percent-encoded, or a name not in punycode");
    }
    if text.contains('*') {
        return Some("holds a wildcard; list each address exactly");
    }
    if text.contains('#') {
        return Some("must not have a fragment");
    }
    let Ok(url) = Url::parse(text) else {
        return Some(NOT_ABSOLUTE);
    };
    if REFUSED_SCHEMES.contains(&url.scheme()) {
        return Some("has a scheme that leads to no app");
    }
    if !url.username().is_empty() || url.password().is_some() {
        return Some("must not hold a user name or password");
    }
    let is_whole = match url.scheme() {
        "http" | "https" => Origin::split(text).is_some(),
        _ => !url.cannot_be_a_base(),
    };
    (!is_whole).then_some(NOT_ABSOLUTE)
}

/// Whether what is sent to this address can be read on the network.
pub(crate) fn is_plain_http_off_loopback(uri: &str) -> bool {
    let Some((origin, _)) = Origin::split(uri) else {
        return false;
    };
    let is_local = origin.host.is_loopback() || origin.host.name.ends_with(".localhost");
    !origin.https && !is_local
}

/// Whether the address is of a server, and not of a program on the person's own device.
pub(crate) fn leads_off_device(uri: &str) -> bool {
    Origin::split(uri).is_some_and(|(origin, _)| !origin.host.is_loopback())
}

/// A native app listens on whichever port is free (RFC 8252, section 7.3).
pub(crate) fn differs_only_in_loopback_port(registered: &str, requested: &str) -> bool {
    let parts = without_loopback_port(registered);
    parts.is_some() && parts == without_loopback_port(requested)
}

/// What comes before the port, and what comes after it.
fn without_loopback_port(uri: &str) -> Option<(&str, &str)> {
    let prefix = LOOPBACK_PREFIXES
        .into_iter()
        .find(|prefix| uri.starts_with(prefix))?;
    let rest = &uri[prefix.len()..];
    let port_end = rest.find(['/', '?']).unwrap_or(rest.len());
    let (port, path) = rest.split_at(port_end);
    let has_valid_port = port.strip_prefix(':').is_some_and(is_port);
    (port.is_empty() || has_valid_port).then_some((prefix, path))
}

fn is_port(digits: &str) -> bool {
    digits.starts_with(|c| matches!(c, '1'..='9')) && digits.parse::<u16>().is_ok()
}

/// An accepted address fits in a header, and one that matches a loopback address leads there.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_redirect_uri(text: &str) {
    if check_redirect_uri(text).is_ok() {
        assert!(http::HeaderValue::from_str(text).is_ok());
        assert_eq!(Url::parse(text).unwrap().fragment(), None);
    }
    if differs_only_in_loopback_port("http://127.0.0.1/cb", text) {
        let url = Url::parse(text).unwrap();
        assert_eq!(url.host_str(), Some("127.0.0.1"));
        assert_eq!(url.path(), "/cb");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_addresses_of_real_apps_are_accepted() {
        for uri in [
            "https://grafana.example.com/login/generic_oauth",
            "https://pve.example.com:8006",
            "http://192.168.1.5:2283/auth/login?a=b",
            "http://[::1]:8000",
            "app.immich:///oauth-callback",
            "com.example.app:/callback",
            "cursor://anysphere.cursor-mcp/oauth/callback",
        ] {
            assert_eq!(check_redirect_uri(uri), Ok(()), "{uri}");
        }
    }

    #[test]
    fn patterns_scripts_and_partial_addresses_are_refused() {
        for uri in [
            "",
            "/callback",
            "app.example.com/callback",
            "localhost:8000/callback",
            "https:app.example.com",
            "https:///app.example.com",
            "https://*.example.com/",
            "https://app.example.com/#a",
            "https://good.example@evil.example/",
            "https://@evil.example/",
            "https://good.example\\.evil.example/",
            "https://app.example.com/a b",
            "https://app.example.com/\r\nSet-Cookie:a=b",
            "JavaScript://a/%0Aalert(1)",
            "data:text/html,a",
            &format!("https://app.example.com/{}", "a".repeat(MOST_BYTES)),
        ] {
            assert!(check_redirect_uri(uri).is_err(), "{uri}");
        }
    }

    #[test]
    fn nothing_but_a_loopback_port_may_vary() {
        let matches = |uri| differs_only_in_loopback_port("http://127.0.0.1:1/cb", uri);
        assert!(matches("http://127.0.0.1:65535/cb") && matches("http://127.0.0.1/cb"));
        for uri in [
            "http://127.0.0.1:65536/cb",
            "http://127.0.0.1:+2/cb",
            "http://127.0.0.1:2@evil.example/cb",
            "http://127.0.0.1.evil.example/cb",
            "http://127.0.0.1:2/cb/",
            "http://127.0.0.1:2/cb?a",
            "http://localhost:2/cb",
        ] {
            assert!(!matches(uri), "{uri}");
        }
        assert!(!differs_only_in_loopback_port("http://a:1", "http://a:2"));
    }

    #[test]
    fn any_text_is_read_as_a_browser_would_read_it() {
        let pieces = [
            ":", "81", "0", "/cb", "/", "@", ".", "a", "\\", "?", "#", "\t", "ü",
        ];
        let mut rng = fastrand::Rng::with_seed(17);
        let mut matched = 0;
        for _ in 0..20_000 {
            let rest: String = (0..rng.usize(..5))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            let uri = format!("http://127.0.0.1{rest}");
            fuzz_redirect_uri(&uri);
            matched += usize::from(differs_only_in_loopback_port("http://127.0.0.1/cb", &uri));
        }
        assert!(matched > 100);
    }
}
