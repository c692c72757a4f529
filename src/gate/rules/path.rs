//! The ways in which an app might read a path.
//!
//! The path goes to the app exactly as it was sent, and servers disagree on what it means. So rules
//! are held against every reading, and the strictest wins.

use std::borrow::Cow;

use http::Method;

use crate::config::Rule;
use crate::model::unhex;

/// No honest path has this many.
const MAX_READINGS: usize = 64;

/// Something that some server does to a path. Servers combine these in any order.
type Step = fn(&[u8]) -> Vec<u8>;

const STEPS: [Step; 9] = [
    decoded,
    decoded_except_slashes,
    backslashes_as_slashes,
    cut_at_delimiter,
    |path| each_segment(path, without_parameters),
    |path| each_segment(path, without_padding),
    merged_slashes,
    |path| resolved_dots(path, |_| true),
    // Rust's `url` crate never climbs out of what looks like a Windows drive.
    |path| resolved_dots(path, |segment| !is_drive_letter(segment)),
];

/// How a path is compared with a rule's pattern.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Comparison {
    Exact,
    /// As routers like Express's compare: without regard to case or to a final slash.
    Loose,
}

/// Every reading of a path, the plainest first. `None` if there are too many to check.
pub(crate) fn readings(path: &str) -> Option<Vec<Cow<'_, [u8]>>> {
    if is_unambiguous(path) {
        return Some(vec![path.as_bytes().into()]);
    }
    // These cannot be sent unescaped, so no server reads their escapes as anything else.
    let plainest = decoded_where(path.as_bytes(), |byte| {
        !byte.is_ascii_graphic() || b"\"<>`{}".contains(&byte)
    });
    let mut all: Vec<Cow<'_, [u8]>> = vec![plainest.into()];
    let mut done = 0;
    while done < all.len() {
        for step in STEPS {
            let next = Cow::from(step(&all[done]));
            if !all.contains(&next) {
                all.push(next);
            }
        }
        if all.len() > MAX_READINGS {
            return None;
        }
        done += 1;
    }
    Some(all)
}

/// Every reading as a loose router takes it: in lower case, and without a final slash.
pub(crate) fn folded_readings(path: &str) -> Option<Vec<String>> {
    let readings = readings(path)?;
    Some(
        readings
            .into_iter()
            .map(|reading| folded(&reading))
            .collect(),
    )
}

impl Rule {
    /// Whether its methods and its path take in this reading of a request.
    pub fn covers(&self, method: &Method, path: &str) -> bool {
        (self.methods.is_empty() || self.methods.contains(method))
            && matches(&self.path, path.as_bytes(), Comparison::Loose)
    }
}

/// Whether a rule's pattern takes in this path. `/folder/*` also takes `/folder`.
pub(crate) fn matches(pattern: &str, path: &[u8], comparison: Comparison) -> bool {
    match pattern.as_bytes() {
        [prefix @ .., b'*'] => {
            let folder = prefix.strip_suffix(b"/");
            after(prefix, path, comparison).is_some()
                || folder.is_some_and(|folder| matches_whole(folder, path, comparison))
        }
        whole if comparison == Comparison::Loose => {
            let whole = whole.strip_suffix(b"/").unwrap_or(whole);
            let path = path.strip_suffix(b"/").unwrap_or(path);
            matches_whole(whole, path, comparison)
        }
        whole => matches_whole(whole, path, comparison),
    }
}

fn matches_whole(pattern: &[u8], path: &[u8], comparison: Comparison) -> bool {
    after(pattern, path, comparison).is_some_and(<[u8]>::is_empty)
}

/// What is left of a path that begins with `start`, in which `{*}` stands for any one segment.
fn after<'a>(mut start: &[u8], mut path: &'a [u8], comparison: Comparison) -> Option<&'a [u8]> {
    let ignores_case = comparison == Comparison::Loose;
    loop {
        match (start, path) {
            ([], _) => return Some(path),
            ([b'{', b'*', b'}', rest @ ..], [first, ..]) if *first != b'/' => {
                let segment = path.iter().take_while(|byte| **byte != b'/').count();
                start = rest;
                path = &path[segment..];
            }
            ([wanted, rest @ ..], [found, more @ ..])
                if wanted == found || ignores_case && wanted.eq_ignore_ascii_case(found) =>
            {
                start = rest;
                path = more;
            }
            _ => return None,
        }
    }
}

/// The common case, in which no step would change the path.
fn is_unambiguous(path: &str) -> bool {
    !path.contains(['%', '\\', ';', '#'])
        && !path.contains("//")
        && !path.contains("/.")
        && !path.contains("./")
        && !path.ends_with('.')
}

fn folded(reading: &[u8]) -> String {
    let trimmed = match reading.strip_suffix(b"/") {
        Some(rest) if !rest.is_empty() => rest,
        _ => reading,
    };
    String::from_utf8_lossy(trimmed).to_ascii_lowercase()
}

fn decoded(path: &[u8]) -> Vec<u8> {
    percent_encoding::percent_decode(path).collect()
}

fn decoded_except_slashes(path: &[u8]) -> Vec<u8> {
    decoded_where(path, |byte| byte != b'/')
}

/// Decodes only the escapes that stand for a wanted byte.
fn decoded_where(path: &[u8], wanted: impl Fn(u8) -> bool) -> Vec<u8> {
    let mut pieces = path.split(|byte| *byte == b'%');
    let mut decoded = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        match leading_hex_byte(piece) {
            Some(byte) if wanted(byte) => decoded.extend([byte].iter().chain(&piece[2..])),
            _ => decoded.extend(b"%".iter().chain(piece)),
        }
    }
    decoded
}

fn leading_hex_byte(piece: &[u8]) -> Option<u8> {
    let digits = str::from_utf8(piece.get(..2)?).ok()?;
    unhex(digits)?.pop()
}

fn backslashes_as_slashes(path: &[u8]) -> Vec<u8> {
    path.iter()
        .map(|&byte| if byte == b'\\' { b'/' } else { byte })
        .collect()
}

/// Once decoded, `?` and `#` end the path for a server that parses it again, and NUL does in C.
fn cut_at_delimiter(path: &[u8]) -> Vec<u8> {
    let mut pieces = path.split(|byte| matches!(byte, b'?' | b'#' | 0));
    pieces.next().unwrap_or_default().to_vec()
}

/// Servlet containers drop the `;name=value` of a segment.
fn without_parameters(segment: &[u8]) -> &[u8] {
    let mut pieces = segment.split(|byte| *byte == b';');
    pieces.next().unwrap_or_default()
}

fn is_drive_letter(segment: &[u8]) -> bool {
    matches!(segment, [letter, b':' | b'|'] if letter.is_ascii_alphabetic())
}

fn each_segment(path: &[u8], change: fn(&[u8]) -> &[u8]) -> Vec<u8> {
    path.split(|byte| *byte == b'/')
        .map(change)
        .collect::<Vec<_>>()
        .join(&b'/')
}

/// Some routers trim white space, and Windows drops the dots that end a name.
fn without_padding(segment: &[u8]) -> &[u8] {
    let trimmed = segment.trim_ascii();
    trimmed
        .iter()
        .rposition(|byte| *byte != b'.')
        .map_or(trimmed, |last| &trimmed[..=last])
}

fn merged_slashes(path: &[u8]) -> Vec<u8> {
    let mut merged = path.to_vec();
    merged.dedup_by(|a, b| *a == b'/' && *b == b'/');
    merged
}

/// Resolves `.` and `..`. A `..` removes the segment before it only if `can_leave` agrees.
fn resolved_dots(path: &[u8], can_leave: fn(&[u8]) -> bool) -> Vec<u8> {
    let mut kept: Vec<&[u8]> = Vec::new();
    let mut segments = path.split(|byte| *byte == b'/').skip(1).peekable();
    while let Some(segment) = segments.next() {
        match segment {
            b".." => {
                kept.pop_if(|last| can_leave(last));
            }
            b"." => {}
            name => kept.push(name),
        }
        if matches!(segment, b"." | b"..") && segments.peek().is_none() {
            kept.push(b"");
        }
    }
    [b"/", &kept.join(&b'/')[..]].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn can_read(path: &str, as_this: &[u8]) -> bool {
        readings(path).is_none_or(|all| all.iter().any(|reading| **reading == *as_this))
    }

    #[test]
    fn each_known_trick_has_the_reading_that_it_aims_at() {
        let tricks = "/public/../admin /public/%2e%2E/admin /public/..%2fadmin \
                      /public/%252e%252e/admin /public\\..\\admin \
                      //admin /./admin /public/..;/admin /admin;x=1 /%61dmin \
                      /admin%00.png /admin%3f/public /admin%20 /admin.";
        for trick in tricks.split(' ') {
            assert!(
                readings(trick).is_some() && can_read(trick, b"/admin"),
                "{trick}"
            );
        }
    }

    #[test]
    fn what_a_url_parser_makes_of_a_path_is_among_its_readings() {
        let pieces = [
            "/", "/", "/", "a", "b", ".", "..", "%2e", "%2F", "%25", "\\", ";", "%20", "%",
            "%C3%BC", "/c:/",
        ];
        let mut rng = fastrand::Rng::with_seed(7);
        let mut readable = 0;
        for _ in 0..3000 {
            let path: String = ["/"]
                .into_iter()
                .chain((0..rng.usize(..8)).filter_map(|_| rng.choice(pieces)))
                .collect();
            let parsed = url::Url::parse(&format!("http://host{path}")).unwrap();
            let served: Vec<u8> = percent_encoding::percent_decode_str(parsed.path()).collect();
            assert!(
                can_read(&path, &served),
                "{path} is served as {}",
                parsed.path()
            );
            readable += usize::from(readings(&path).is_some());
        }
        assert!(readable > 2900);
    }

    #[test]
    fn a_folder_pattern_takes_the_folder_and_not_its_namesakes() {
        for (path, exactly, loosely) in [
            ("/pub", true, true),
            ("/pub/a/b", true, true),
            ("/public", false, false),
            ("/PUB/a", false, true),
        ] {
            let found = [Comparison::Exact, Comparison::Loose]
                .map(|comparison| matches("/pub/*", path.as_bytes(), comparison));
            assert_eq!(found, [exactly, loosely], "{path}");
        }
    }
}
