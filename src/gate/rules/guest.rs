//! What a guest link opens. It stands in for the app's general permission, and for nothing else.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use super::{Match, RequestFacts, admit, is_credential_route, path};
use crate::config::Rule;
use crate::gate::App;
use crate::identity::{Error, Guest, Result};
use crate::model::{GuestLink, app_of_scope, is_unprintable};

const MAX_PATH_BYTES: usize = 1000;

pub(in crate::gate) const OUTSIDE_PATH: Error =
    Error::Forbidden("This guest link does not open that address.");
pub(in crate::gate) const ONLY_READS: Error = Error::Forbidden("This guest link can only read.");
const NOT_FOR_GUESTS: Error = Error::Forbidden("This address is not open to guests.");

/// Checks a guest against their link, the rules of each reading, and the rights of the maker.
pub(in crate::gate) fn admit_guest(
    guest: &Guest,
    app: &App,
    facts: &RequestFacts<'_>,
    matches: &[Match<'_>],
) -> Result<()> {
    let link = &guest.link;
    if !link.opens_whole_app() && (!is_below(&link.path, facts.path) || has_destination(facts)) {
        return Err(OUTSIDE_PATH);
    }
    if !link.write && !facts.only_reads() && !facts.is_webdav_query() {
        return Err(ONLY_READS);
    }
    for matched in matches {
        if !matched.is_reachable_from(facts.address) || !matched.rules().all(is_general) {
            return Err(NOT_FOR_GUESTS);
        }
        if let Some(maker) = &guest.maker {
            admit(*matched, app, maker, facts).map_err(|_| {
                Error::Forbidden("Whoever made this guest link may not do that themselves.")
            })?;
        }
    }
    // Through such a route a guest could get a credential that outlasts the link.
    if is_credential_route(app, facts)? {
        return Err(NOT_FOR_GUESTS);
    }
    Ok(())
}

/// Whether the rule asks no more of a person than that they may use the app at all.
fn is_general(rule: &Rule) -> bool {
    if rule.min_role.is_some() || rule.two_factor {
        return false;
    }
    // A product's permissions are its roles by another name.
    let is_role = |permission: &String| rule.from_dialect && app_of_scope(permission).is_none();
    if rule.permission.as_ref().is_some_and(is_role) {
        return false;
    }
    let names_nobody = rule.users.is_empty() && rule.groups.is_empty() && rule.permission.is_none();
    let is_for_whole_app = rule.path == "/*" && rule.methods.is_empty();
    names_nobody || is_for_whole_app
}

/// These methods write to a second path, which a header names.
fn has_destination(facts: &RequestFacts<'_>) -> bool {
    let methods = facts.methods();
    let mut names = methods.iter().map(http::Method::as_str);
    names.any(|name| matches!(name, "COPY" | "MOVE"))
}

/// Whether every reading of the `requested` path is the folder or lies in it.
fn is_below(folder: &str, requested: &str) -> bool {
    let folder = folder.trim_end_matches('/').as_bytes();
    let is_inside = |reading: &[u8]| matches!(reading.strip_prefix(folder), Some([] | [b'/', ..]));
    path::readings(requested).is_some_and(|all| all.iter().all(|reading| is_inside(reading)))
}

/// The path of a new link, in the form in which it is stored. `/photos/*` means `/photos/`.
pub(in crate::gate) fn parse_path(text: &str) -> Result<String> {
    let refusal = || {
        let why = "Give a plain path like /photos, with no query, dot segment or wildcard.";
        Error::invalid("path", why)
    };
    if text.len() > MAX_PATH_BYTES {
        let why = format!("A path can have {MAX_PATH_BYTES} bytes at most.");
        return Err(Error::invalid("path", why));
    }
    let text = text
        .strip_suffix('*')
        .filter(|rest| rest.ends_with('/'))
        .unwrap_or(text);
    let path = percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| refusal())?;
    let is_plain = path.starts_with('/')
        && !path.contains("//")
        && !path.contains('*')
        && !path.contains(is_unprintable)
        && is_below(&path, &encoded(&path));
    if !is_plain {
        return Err(refusal());
    }
    if is_below("/_doorward", &encoded(&path)) {
        return Err(Error::invalid("path", "That path is Doorward's own."));
    }
    Ok(path.into_owned())
}

/// Where a browser goes once it has opened the link.
pub(in crate::gate) fn landing_path(link: &GuestLink) -> String {
    encoded(&link.path)
}

fn encoded(path: &str) -> String {
    const UNSAFE: &AsciiSet = &CONTROLS
        .add(b' ')
        .add(b'"')
        .add(b'<')
        .add(b'>')
        .add(b'`')
        .add(b'{')
        .add(b'}')
        .add(b'?')
        .add(b'#')
        .add(b'%');
    utf8_percent_encode(path, UNSAFE).to_string()
}

#[test]
fn an_accepted_path_keeps_a_browser_and_a_server_inside_it() {
    let pieces = [
        "/", "/", "/a", "/a", "b", ".", "..", "%2e", "%2F", "%25", "\\", ";", " ", "?", "#", "ü",
    ];
    let base = url::Url::parse("http://host/").unwrap();
    let served = |target: &str| {
        let url = base.join(target).unwrap();
        assert_eq!(url.origin(), base.origin(), "{target}");
        percent_decode_str(url.path())
            .decode_utf8_lossy()
            .into_owned()
    };
    let mut rng = fastrand::Rng::with_seed(18);
    let mut random = || -> String {
        (0..rng.usize(..5))
            .filter_map(|_| rng.choice(pieces))
            .collect()
    };
    let mut admitted = 0;
    for _ in 0..5000 {
        let Ok(path) = parse_path(&format!("/a{}", random())) else {
            continue;
        };
        assert_eq!(served(&encoded(&path)), path);
        let request = encoded(&path) + &random().replace(' ', "%20").replace('?', "%3F");
        if is_below(&path, &request) {
            let folder = format!("{}/", path.trim_end_matches('/'));
            assert!((served(&request) + "/").starts_with(&folder), "{request}");
            admitted += 1;
        }
    }
    assert!(admitted > 300, "{admitted}");
}
