//! The headers that a proxy copies from an allow, and those that it removes from a client.

use crate::config::AppConfig;
use crate::proxy::forward_auth::TRANSLATED;
use crate::proxy::identity_headers;

/// The headers of an allow that name the caller.
pub(super) const IDENTITY: [&str; 7] = [
    "Remote-User",
    "Remote-Id",
    "Remote-Email",
    "Remote-Name",
    "Remote-Groups",
    "Remote-Role",
    "Remote-Scopes",
];
/// The headers that an allow replaces, so that the app does not see Doorward's credentials.
pub(super) const CLEANED: [&str; 3] = ["Cookie", "Authorization", "X-Api-Key"];
/// Apps trust these as they do identity headers, so a client's must not reach them.
pub(super) const DROPPED: [&str; 4] = ["X-Original-URL", "X-Rewrite-URL", "Forwarded", "X-Real-IP"];

/// The headers that the app's settings have an allow replace as well, in lower case. The proxy
/// removes a client's only after it has asked, since the decision may rest on them.
pub(super) fn own(app: &AppConfig) -> Vec<String> {
    let mut names: Vec<_> = app.headers.names().map(ToString::to_string).collect();
    if !app.preserve_host {
        names.extend(TRANSLATED.iter().map(ToString::to_string));
    }
    names.retain(|name| !CLEANED.iter().any(|it| it.eq_ignore_ascii_case(name)));
    names.sort();
    names.dedup();
    names
}

pub(super) fn dropped_names() -> impl Iterator<Item = &'static str> {
    DROPPED.into_iter().chain(identity_headers::single_names())
}

/// Each family ends in `*`.
pub(super) fn dropped_patterns() -> Vec<String> {
    let families = identity_headers::prefixes().map(|prefix| format!("{prefix}*"));
    families.chain(dropped_names().map(String::from)).collect()
}

/// A regular expression for these names or families, also when they are spelt with `_` or `.`.
pub(super) fn in_any_spelling(patterns: &[String]) -> String {
    patterns
        .join("|")
        .replace('*', ".*")
        .replace('-', "[^a-z0-9]")
}
