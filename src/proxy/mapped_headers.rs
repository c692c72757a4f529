//! Sets the headers that an app's settings name, and keeps a client's own of those names from it.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::{headers, identity_headers};
use crate::config::{Claim, MappedHeaders};
use crate::gate::{Pass, Visit};
use crate::web::headers::drop_where;

/// Replaces the client's mapped headers with ours.
pub(super) fn replace(headers: &mut HeaderMap, visit: &Visit, pass: &Pass) {
    let mapped = &visit.app.config.headers;
    if mapped.is_empty() {
        return;
    }
    drop_where(headers, |name| contains(mapped, name));
    set(headers, visit, pass);
}

/// Sets each mapped header that has a value for this caller.
pub(super) fn set(headers: &mut HeaderMap, visit: &Visit, pass: &Pass) {
    let mapped = &visit.app.config.headers;
    if mapped.is_empty() {
        return;
    }
    let identity = headers::identity(pass);
    for header in &mapped.identity {
        if let Some(value) = claimed(&identity, pass, header.claim) {
            headers.insert(&header.name, value.clone());
        }
    }
    for header in pass.request_headers(visit) {
        headers.insert(&header.name, header.value.clone());
    }
}

/// Whether a name in lower case is that of a mapped header, in any spelling.
pub(super) fn contains(mapped: &MappedHeaders, name: &str) -> bool {
    let is_same = |own: &HeaderName| own.as_str() == identity_headers::with_hyphens(name);
    mapped.names().any(is_same)
}

/// Whether the name is that of a mapped header, spelt with `_` or the like.
pub(super) fn is_disguised(mapped: &MappedHeaders, name: &str) -> bool {
    contains(mapped, name) && identity_headers::with_hyphens(name) != name
}

/// `None` if the caller has no value for the claim.
fn claimed<'a>(
    identity: &'a [HeaderValue; 7],
    pass: &'a Pass,
    claim: Claim,
) -> Option<&'a HeaderValue> {
    let [user, id, email, name, groups, role, _scopes] = identity;
    let value = match claim {
        Claim::User => user,
        Claim::Id => id,
        Claim::Email => email,
        Claim::Name => name,
        Claim::Groups => groups,
        Claim::Role => role,
        Claim::Jwt => pass.statement.as_ref()?,
    };
    (!value.is_empty()).then_some(value)
}
