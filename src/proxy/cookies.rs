//! Keeps our cookies from an app. The app's own cookies pass byte for byte, however odd they are.

use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderValue};

use crate::gate::App;
use crate::web::cookies::{ACCESS, CSRF, PREFIX, REFRESH, pairs, split};

/// The `Cookie` header that an app may see: all lines as one, less our cookies.
pub(super) fn for_app(headers: &HeaderMap, app: &App) -> Option<HeaderValue> {
    let kept: Vec<_> = pairs(headers)
        .filter(|pair| !is_withheld(pair, app))
        .collect();
    let line = kept.join(&b"; "[..]);
    if line.is_empty() {
        return None;
    }
    HeaderValue::try_from(line).ok()
}

/// Drops each `Set-Cookie` by which an app would set one of ours.
pub(super) fn drop_reserved_set_cookies(headers: &mut HeaderMap, app: &App) {
    let lines = headers.get_all(SET_COOKIE);
    if !lines.iter().any(|line| sets_ours(line, app)) {
        return;
    }
    let kept: Vec<_> = lines
        .iter()
        .filter(|line| !sets_ours(line, app))
        .cloned()
        .collect();
    headers.remove(SET_COOKIE);
    headers.extend(kept.into_iter().map(|line| (SET_COOKIE, line)));
}

fn is_withheld(pair: &[u8], app: &App) -> bool {
    let (name, _) = split(pair);
    let name = without_padding(name);
    name.starts_with(PREFIX.as_bytes()) || holds_token(name, app) && !is_passed(name, app)
}

fn sets_ours(line: &HeaderValue, app: &App) -> bool {
    let name = match split(line.as_bytes()) {
        // A browser sends a cookie without a name back as its bare value, so `=doorward_session=x`
        // counts too.
        (b"", value) => split(value).0,
        (name, _) => name,
    };
    name.starts_with(PREFIX.as_bytes()) || name == CSRF.as_bytes() || holds_token(name, app)
}

/// Python and JavaScript take more than ASCII's spaces for padding around a name.
fn without_padding(name: &[u8]) -> &[u8] {
    let start = name
        .iter()
        .position(u8::is_ascii_graphic)
        .unwrap_or(name.len());
    let end = name
        .iter()
        .rposition(u8::is_ascii_graphic)
        .map_or(start, |last| last + 1);
    &name[start..end]
}

fn holds_token(name: &[u8], app: &App) -> bool {
    let of_dialect = app.dialect.map_or(&[][..], |dialect| dialect.cookies());
    of_dialect
        .iter()
        .chain(&app.neighbours_cookies)
        .chain(&[ACCESS, REFRESH])
        .any(|ours| ours.as_bytes() == name)
}

/// Whether `pass_token` lets the app see this cookie. It never covers a cookie that could be a
/// neighbour's.
fn is_passed(name: &[u8], app: &App) -> bool {
    app.config.pass_token
        && app
            .neighbours_cookies
            .iter()
            .all(|theirs| theirs.as_bytes() != name)
}

#[cfg(test)]
mod tests {
    use http::header::COOKIE;

    use super::*;
    use crate::config::AppConfig;
    use crate::web::cookies::{SESSION, values};

    #[test]
    fn what_can_be_read_as_our_cookie_never_reaches_the_app() {
        let pieces: [&[u8]; 9] = [
            b"doorward_session",
            b"=",
            b"=",
            b";",
            b" ",
            b"\t",
            b"a",
            b"\"",
            b"\xFF",
        ];
        let mut rng = fastrand::Rng::with_seed(5);
        let mut found = 0;
        let config = AppConfig::named("a".into());
        let app = App::new(
            &config,
            ([127, 0, 0, 1], 0).into(),
            Default::default(),
            |_| None,
        )
        .unwrap();
        for _ in 0..10_000 {
            let line: Vec<u8> = (0..rng.usize(..8))
                .flat_map(|_| rng.choice(pieces).unwrap().to_vec())
                .collect();
            let lines = [
                HeaderValue::from_bytes(&line).unwrap(),
                HeaderValue::from_static("own={\"a\": 1}"),
            ];
            let headers: HeaderMap = lines.map(|line| (COOKIE, line)).into_iter().collect();
            found += values(&headers, SESSION).count();
            let cleaned: HeaderMap = for_app(&headers, &app)
                .map(|line| (COOKIE, line))
                .into_iter()
                .collect();
            assert_eq!(values(&cleaned, SESSION).count(), 0);
            assert!(cleaned[COOKIE].as_bytes().ends_with(b"own={\"a\": 1}"));
        }
        assert!(found > 100);
    }
}
