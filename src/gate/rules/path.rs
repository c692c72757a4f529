//! The ways in which an app might read a path.
//!
//! The path goes to the app exactly as it was sent, and servers disagree on what it means. So rules are held against
//! every reading, and the strictest wins.

use std::borrow::Cow;

use http::Method;

use crate::config::Rule;

/// No honest path has this many.
const MOST_READINGS: usize = 64;

type Step = fn(&[u8]) -> Vec<u8>;

const STEPS: [Step; 9] = [
    |path| percent_encoding::percent_decode(path).collect(),
    |path| decoded_where(path, |byte| byte != b'/'),
    |path| {
        path.iter()
            .map(|&byte| if byte == b'\\' { b'/' } else { byte })
            .collect()
    },
    |path| {
        path.split(|byte| matches!(byte, b'?' | b'#' | 0))
            .next()
            .unwrap_or_default()
            .to_vec()
    },
    |path| {
        each_segment(path, |segment| {
            segment
                .split(|byte| *byte == b';')
                .next()
                .unwrap_or_default()
        })
    },
    |path| each_segment(path, without_padding),
    merged_slashes,
    |path| resolved_dots(path, |_| true),
    // Rust's `url` crate never climbs out of what looks like a Windows drive.
    |path| {
        resolved_dots(
            path,
            |segment| !matches!(segment, [letter, b':' | b'|'] if letter.is_ascii_alphabetic()),
        )
    },
];

/// The first is the plainest. `None` if there are too many to judge.
pub(crate) fn readings(path: &str) -> Option<Vec<Cow<'_, [u8]>>> {
    if !path.contains(['%', '\\', ';', '#'])
        && !path.contains("//")
        && !path.contains("/.")
        && !path.contains("./")
        && !path.ends_with('.')
    {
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
        if all.len() > MOST_READINGS {
            return None;
        }
        done += 1;
    }
    Some(all)
}

/// Every reading as a loose router takes it: in lower case, and without a final slash.
pub(crate) fn folded_readings(path: &str) -> Option<Vec<String>> {
    let fold = |reading: Cow<'_, [u8]>| {
        let trimmed = reading
            .strip_suffix(b"/")
            .filter(|rest| !rest.is_empty())
            .unwrap_or(&reading);
        String::from_utf8_lossy(trimmed).to_ascii_lowercase()
    };
    Some(readings(path)?.into_iter().map(fold).collect())
}

impl Rule {
    /// Whether its methods and its path take in this reading of a request.
    pub fn covers(&self, method: &Method, path: &str) -> bool {
        (self.methods.is_empty() || self.methods.contains(method))
            && matches(&self.path, path.as_bytes(), true)
    }
}

/// `loosely` is how routers like Express's compare: without regard to case or to a final slash.
pub(crate) fn matches(pattern: &str, path: &[u8], loosely: bool) -> bool {
    let pattern = pattern.as_bytes();
    let rest = |start, path| after(start, path, loosely);
    match pattern {
        [start @ .., b'*'] => {
            rest(start, path).is_some()
                || start
                    .strip_suffix(b"/")
                    .is_some_and(|folder| rest(folder, path).is_some_and(<[u8]>::is_empty))
        }
        whole if loosely => rest(
            whole.strip_suffix(b"/").unwrap_or(whole),
            path.strip_suffix(b"/").unwrap_or(path),
        )
        .is_some_and(<[u8]>::is_empty),
        whole => rest(whole, path).is_some_and(<[u8]>::is_empty),
    }
}

/// What is left of a path that begins with `start`, in which `{*}` stands for any one segment.
fn after<'a>(mut start: &[u8], mut path: &'a [u8], loosely: bool) -> Option<&'a [u8]> {
    loop {
        match (start, path) {
            ([], _) => return Some(path),
            ([b'{', b'*', b'}', rest @ ..], [first, ..]) if *first != b'/' => {
                let segment = path.iter().take_while(|byte| **byte != b'/').count();
                start = rest;
                path = &path[segment..];
            }
            ([wanted, rest @ ..], [found, more @ ..])
                if wanted == found || loosely && wanted.eq_ignore_ascii_case(found) =>
            {
                start = rest;
                path = more;
            }
            _ => return None,
        }
    }
}

fn decoded_where(path: &[u8], wanted: impl Fn(u8) -> bool) -> Vec<u8> {
    let mut pieces = path.split(|byte| *byte == b'%');
    let mut decoded = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let byte = piece
            .get(..2)
            .and_then(|digits| crate::model::unhex(str::from_utf8(digits).ok()?)?.pop());
        match byte.filter(|byte| wanted(*byte)) {
            Some(byte) => decoded.extend([byte].iter().chain(&piece[2..])),
            None => decoded.extend(b"%".iter().chain(piece)),
        }
    }
    decoded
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
    merged.dedup_by(|a, b| (*a, *b) == (b'/', b'/'));
    merged
}

fn resolved_dots(path: &[u8], can_leave: fn(&[u8]) -> bool) -> Vec<u8> {
    let mut kept: Vec<&[u8]> = Vec::new();
    let mut segments = path.split(|byte| *byte == b'/').skip(1).peekable();
    while let Some(segment) = segments.next() {
        match segment {
            b".." => drop(kept.pop_if(|last| can_leave(last))),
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
        let tricks = "/public/../admin /public/%2e%2E/admin /public/..%2fadmin /public/%252e%252e/admin /public\\..\\admin \
                      //admin /./admin /public/..;/admin /admin;x=1 /%61dmin /admin%00.png /admin%3f/public /admin%20 /admin.";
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
        let mut judged = 0;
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
            judged += usize::from(readings(&path).is_some());
        }
        assert!(judged > 2900);
    }

    #[test]
    fn a_folder_pattern_takes_the_folder_and_not_its_namesakes() {
        for (path, exactly, loosely) in [
            ("/pub", true, true),
            ("/pub/a/b", true, true),
            ("/public", false, false),
            ("/PUB/a", false, true),
        ] {
            assert_eq!(
                [false, true].map(|mode| matches("/pub/*", path.as_bytes(), mode)),
                [exactly, loosely],
                "{path}"
            );
        }
    }
}
