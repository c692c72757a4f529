//! Keeps Doorward's own credentials from the app.

use http::HeaderValue;
use http::uri::PathAndQuery;

use crate::gate::{Gate, Visit};
use crate::identity::Credential;
use crate::web::authorization::{basic_password, bearer};

/// Whether the header holds a credential of ours that the app must not see.
pub(super) fn is_withheld(gate: &Gate, visit: &Visit, value: &HeaderValue) -> bool {
    let password = basic_password(value);
    let text = bearer(value)
        .or(password.as_deref())
        .or_else(|| value.to_str().ok());
    text.is_some_and(|text| is_withheld_credential(gate, visit, text))
}

/// The target, less each query value that is a credential of ours.
pub(super) fn target_for_app(gate: &Gate, visit: &Visit) -> Option<PathAndQuery> {
    let is_ours = |pair: &str| {
        pair.split_once('=')
            .is_some_and(|(_, value)| is_withheld_credential(gate, visit, value))
    };
    let query = match visit.target.query() {
        Some(query) if query.split('&').any(is_ours) => query,
        _ => return Some(visit.target.clone()),
    };
    let kept: Vec<_> = query.split('&').filter(|pair| !is_ours(pair)).collect();
    let query = kept.join("&");
    let separator = if query.is_empty() { "" } else { "?" };
    format!("{}{separator}{query}", visit.path()).parse().ok()
}

fn is_withheld_credential(gate: &Gate, visit: &Visit, text: &str) -> bool {
    match gate.identity.credentials.recognise(text) {
        Some(Credential::Key(_) | Credential::OAuth(_)) => true,
        Some(_) => !visit.app.config.pass_token,
        None => false,
    }
}
