//! Which headers cross the proxy in each direction, and the ones that tell an app who is calling.

use std::borrow::Cow;
use std::fmt::Display;

use bytes::Bytes;
use http::header::{AUTHORIZATION, COOKIE, HOST, REFERRER_POLICY};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::withheld::is_withheld;
use super::{cookies, identity_headers};
use crate::gate::{API_KEY, Gate, Holder, Pass, Visit};
use crate::model::{Caller, GUEST_DISPLAY_NAME, GUEST_ROLE, GuestLink};
use crate::web::forwarding::{FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO};
use crate::web::headers::{drop_hop_by_hop, drop_where};

const REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");

/// The headers in which Doorward names the caller to an app.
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
    drop_where(headers, is_reserved);
    let address = client_address(visit);
    let scheme = HeaderValue::from_static(visit.origin.scheme());
    let host = value_of(&visit.origin.host);
    headers.insert(&FORWARDED_FOR, address.clone());
    headers.insert(REAL_IP, address);
    headers.insert(&FORWARDED_PROTO, scheme);
    headers.insert(&FORWARDED_HOST, host.clone());
    headers.insert(HOST, host);
    replace_credentials(headers, gate, visit, pass);
}

fn client_address(visit: &Visit) -> HeaderValue {
    let build = || value_of(&visit.address);
    if visit.address == visit.peer.address {
        visit.peer.address_value.get_or_init(build).clone()
    } else {
        build()
    }
}

/// For a host or an address, which holds no character that a header cannot.
fn value_of(name: &impl Display) -> HeaderValue {
    HeaderValue::try_from(name.to_string()).unwrap_or(HeaderValue::from_static(""))
}

/// Replaces the caller's credentials with their identity.
pub(super) fn replace_credentials(
    headers: &mut HeaderMap,
    gate: &Gate,
    visit: &Visit,
    pass: &Pass,
) {
    for name in [AUTHORIZATION, API_KEY] {
        let mut values = headers.get_all(&name).iter();
        if values.any(|value| is_withheld(gate, visit, value)) {
            headers.remove(name);
        }
    }
    if let Some(authorization) = pass.backend_authorization() {
        headers.insert(AUTHORIZATION, authorization);
    }
    if let Some(line) = cookie_line(headers, visit, pass) {
        headers.insert(COOKIE, line);
    } else {
        headers.remove(COOKIE);
    }
    for (name, value) in IDENTITY.into_iter().zip(identity(pass)) {
        if !value.is_empty() {
            headers.insert(name, value);
        }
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

/// Rewrites the headers of an app's response into the ones that the client gets.
pub(super) fn from_app(headers: &mut HeaderMap, visit: &Visit) {
    drop_hop_by_hop(headers);
    cookies::drop_reserved_set_cookies(headers, &visit.app);
    // Under `no-referrer` a page posts its forms as `Origin: null`, which over plain HTTP is all
    // that we have to go by.
    if !visit.origin.https
        && headers
            .get(REFERRER_POLICY)
            .is_some_and(|policy| policy == "no-referrer")
    {
        headers.insert(REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    }
}

/// The values of the [`IDENTITY`] headers, in that order. An account's are built once per grant.
pub(super) fn identity(pass: &Pass) -> [HeaderValue; 7] {
    match &pass.holder {
        Holder::Account(grant) => {
            let build = || in_one_buffer(identity_texts(&grant.caller));
            grant.headers.get_or_init(build).clone()
        }
        Holder::Anyone { .. } | Holder::Setup | Holder::Preflight => only_username(""),
        Holder::Guest(guest) => in_one_buffer(guest_texts(&guest.link)),
        Holder::Public => only_username("public"),
        Holder::Bridge(name) => only_username(name),
    }
}

fn only_username(name: &'static str) -> [HeaderValue; 7] {
    [name, "", "", "", "", "", ""].map(HeaderValue::from_static)
}

/// The values share one buffer, so that a check reads one place in memory.
fn in_one_buffer(texts: [Cow<'_, str>; 7]) -> [HeaderValue; 7] {
    let mut all = Bytes::from(texts.concat());
    texts.map(|text| {
        HeaderValue::from_maybe_shared(all.split_to(text.len()))
            .unwrap_or(HeaderValue::from_static(""))
    })
}

fn identity_texts(caller: &Caller) -> [Cow<'_, str>; 7] {
    let account = &caller.account;
    let verified_email = match &account.email {
        Some(email) if account.email_verified => email.as_str(),
        _ => "",
    };
    [
        account.username.as_str().into(),
        account.id.to_string().into(),
        verified_email.into(),
        account.display_name().into(),
        comma_separated(&account.groups).into(),
        account.role.as_str().into(),
        comma_separated(caller.scopes().unwrap_or_default()).into(),
    ]
}

fn guest_texts(link: &GuestLink) -> [Cow<'static, str>; 7] {
    [
        link.guest_name().into(),
        link.guest_name().into(),
        "".into(),
        GUEST_DISPLAY_NAME.into(),
        "".into(),
        GUEST_ROLE.into(),
        comma_separated(&link.scopes()).into(),
    ]
}

/// A comma inside an item is escaped, so that one group cannot pass for two.
fn comma_separated(items: &[String]) -> String {
    items
        .iter()
        .map(|item| item.replace('%', "%25").replace(',', "%2C"))
        .collect::<Vec<_>>()
        .join(",")
}

/// Whether a client's header of this name, in any spelling, must not reach the app.
pub(super) fn is_reserved(name: &str) -> bool {
    let name = identity_headers::with_hyphens(name);
    identity_headers::is_listed(&name)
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

/// Whether the name is that of a reserved header, spelt with `_` or the like.
pub(super) fn is_disguised(name: &str) -> bool {
    identity_headers::with_hyphens(name) != name && is_reserved(name)
}
