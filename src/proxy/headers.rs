//! Which headers cross the proxy in each direction, and the ones that tell an app who is calling.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, COOKIE, REFERRER_POLICY};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::withheld::is_withheld;
use super::{cookies, identity_headers};
use crate::gate::{API_KEY, BackendCredential, Gate, Holder, Pass, Visit};
use crate::web::headers::{drop_hop_by_hop, drop_where, put};

pub(super) const IDENTITY: [HeaderName; 7] = [
    HeaderName::from_static("remote-user"),
    HeaderName::from_static("remote-id"),
    HeaderName::from_static("remote-email"),
    HeaderName::from_static("remote-name"),
    HeaderName::from_static("remote-groups"),
    HeaderName::from_static("remote-role"),
    HeaderName::from_static("remote-scopes"),
];

/// Rewrites a client's headers into the ones that the app gets.
pub(super) fn to_app(headers: &mut HeaderMap, gate: &Gate, visit: &Visit, pass: &Pass) {
    // First, so that `Connection` can only name the client's own headers, never ours.
    drop_hop_by_hop(headers);
    drop_where(headers, only_we_may_send);
    let address = visit.address.to_string();
    put(
        headers,
        HeaderName::from_static("x-forwarded-for"),
        &address,
    );
    put(headers, HeaderName::from_static("x-real-ip"), &address);
    put(
        headers,
        HeaderName::from_static("x-forwarded-proto"),
        visit.origin.scheme(),
    );
    put(
        headers,
        HeaderName::from_static("x-forwarded-host"),
        &visit.origin.host.to_string(),
    );
    vouch(headers, gate, visit, pass);
}

/// Puts the caller's identity in the place of their credentials.
pub(super) fn vouch(headers: &mut HeaderMap, gate: &Gate, visit: &Visit, pass: &Pass) {
    for name in [AUTHORIZATION, API_KEY] {
        if headers
            .get_all(&name)
            .iter()
            .any(|value| is_withheld(gate, visit, value))
        {
            headers.remove(name);
        }
    }
    if let Some(authorization) = pass
        .backend_credential
        .as_ref()
        .and_then(BackendCredential::authorization)
    {
        headers.insert(AUTHORIZATION, authorization);
    }
    match cookie_line(headers, visit, pass) {
        Some(line) => headers.insert(COOKIE, line),
        None => headers.remove(COOKIE),
    };
    for (name, value) in IDENTITY
        .into_iter()
        .zip(identity(pass))
        .filter(|(_, value)| !value.is_empty())
    {
        headers.insert(name, value);
    }
}

/// The client's cookies less ours, with the backend's credential if that is one.
pub(super) fn cookie_line(headers: &HeaderMap, visit: &Visit, pass: &Pass) -> Option<HeaderValue> {
    let own = cookies::for_app(headers, &visit.app);
    match &pass.backend_credential {
        Some(credential) => credential.with_cookies(own),
        None => own,
    }
}

pub(super) fn from_app(headers: &mut HeaderMap, visit: &Visit) {
    drop_hop_by_hop(headers);
    cookies::keep_from_app(headers, &visit.app);
    // Under `no-referrer` a page posts its forms as `Origin: null`, which over plain HTTP is all that we have to go by.
    if !visit.origin.https
        && headers
            .get(REFERRER_POLICY)
            .is_some_and(|policy| policy == "no-referrer")
    {
        headers.insert(REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    }
}

/// In the order of [`IDENTITY`].
pub(super) fn identity(pass: &Pass) -> [HeaderValue; 7] {
    let only = |name| {
        std::array::from_fn(|index| HeaderValue::from_static(if index == 0 { name } else { "" }))
    };
    match &pass.holder {
        Holder::Account(grant) => grant
            .headers
            .get_or_init(|| side_by_side(texts(&grant.caller)))
            .clone(),
        Holder::Anyone { .. } | Holder::Setup => only(""),
        Holder::Public => only("public"),
        Holder::Bridge(name) => only(name),
    }
}

/// In one buffer, so that a check reads one place in memory.
fn side_by_side(texts: [Cow<'_, str>; 7]) -> [HeaderValue; 7] {
    let mut all = bytes::Bytes::from(texts.concat());
    texts.map(|text| {
        HeaderValue::from_maybe_shared(all.split_to(text.len()))
            .unwrap_or(HeaderValue::from_static(""))
    })
}

fn texts(caller: &crate::model::Caller) -> [Cow<'_, str>; 7] {
    let account = &caller.account;
    [
        account.username.as_str().into(),
        account.id.to_string().into(),
        account
            .email
            .as_deref()
            .filter(|_| account.email_verified)
            .unwrap_or_default()
            .into(),
        account.display_name().into(),
        list(&account.groups).into(),
        account.role.as_str().into(),
        list(caller.scopes().unwrap_or_default()).into(),
    ]
}

/// A comma inside an item is escaped, so that one group cannot pass for two.
fn list(items: &[String]) -> String {
    items
        .iter()
        .map(|item| item.replace('%', "%25").replace(',', "%2C"))
        .collect::<Vec<_>>()
        .join(",")
}

pub(super) fn only_we_may_send(name: &str) -> bool {
    let name = identity_headers::with_hyphens(name);
    identity_headers::contains(&name)
        || name.starts_with("x-doorward-")
        || name.starts_with("x-forwarded-")
        || matches!(
            &*name,
            "forwarded"
                | "x-real-ip"
                | "x-original-url"
                | "x-rewrite-url"
                | "x-setup-token"
                | "proxy"
                | "expect"
        )
}

/// Whether it is such a header, spelt with `_` or the like.
pub(super) fn is_disguised(name: &str) -> bool {
    identity_headers::with_hyphens(name) != name && only_we_may_send(name)
}
