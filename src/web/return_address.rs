//! Where a browser may be sent after sign-in.

use http::uri::PathAndQuery;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::model::Origin;

/// The longest path and query that a sign-in leads back to, once percent-encoded.
const RETURN_ADDRESS_BYTES: usize = 8 << 10;

/// `next` as a path on `own`, with its query and fragment, or `None` if it could lead anywhere else
/// or is too long.
pub(crate) fn parse(next: &str, own: &Origin) -> Option<String> {
    const UNSAFE: &AsciiSet = &CONTROLS.add(b' ');
    let path = match Origin::split(next) {
        Some((origin, "")) if origin == *own => "/",
        Some((origin, path)) if origin == *own => path,
        _ => next,
    };
    let before_query = path.split(['?', '#']).next().unwrap_or_default();
    let stays_on_site =
        path.starts_with('/') && !path.starts_with("//") && !before_query.contains('\\');
    if !stays_on_site || path.len() > RETURN_ADDRESS_BYTES || path.contains(char::is_control) {
        return None;
    }
    let encoded = utf8_percent_encode(path, UNSAFE).to_string();
    (encoded.len() <= RETURN_ADDRESS_BYTES).then_some(encoded)
}

/// A request's own target as a return address. `/.` keeps a doubled slash from being read as the
/// start of a host.
pub(crate) fn of_target(target: &PathAndQuery) -> String {
    if target.as_str().len() > RETURN_ADDRESS_BYTES {
        return "/".into();
    }
    if target.path().starts_with("//") {
        format!("/.{target}")
    } else {
        target.to_string()
    }
}

/// `page`, with the address to return to afterwards.
pub(crate) fn with_next(page: &str, next: &str) -> String {
    if next == "/" {
        return page.into();
    }
    let query_start = page.len() + 1;
    form_urlencoded::Serializer::for_suffix(format!("{page}?"), query_start)
        .append_pair("next", next)
        .finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_return_address_never_leaves_the_site_as_a_browser_reads_it() {
        let own: Origin = "https://app.example".parse().unwrap();
        let base = url::Url::parse("https://app.example/_doorward/login").unwrap();
        let pieces = [
            "/",
            "/",
            "\\",
            "https:",
            "https://app.example",
            "evil.test",
            "@",
            ".",
            "..",
            "\t",
            "\n",
            " ",
            "?",
            "#",
            "%2f",
            "／",
        ];
        let mut rng = fastrand::Rng::with_seed(6);
        let mut accepted = 0;
        for _ in 0..50_000 {
            let next: String = (0..rng.usize(1..7))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            if let Some(path) = parse(&next, &own) {
                assert_eq!(
                    base.join(&path).unwrap().origin(),
                    base.origin(),
                    "{next:?}"
                );
                http::HeaderValue::try_from(path).unwrap().to_str().unwrap();
                accepted += 1;
            }
        }
        assert!(accepted > 1000);
    }
}
