//! What the gate needs to know of a product's auth API.

use axum::response::Response;
use http::{HeaderMap, Method};

use super::{Carrier, Routes, Visit};
use crate::config::{Allow, Rule};
use crate::identity::{Credential, Door, Error, Identity, SignedIn};
use crate::model::Secret;

/// A thin adapter: routes, how a credential travels, and how a refusal looks. It holds no security logic.
pub(crate) trait Dialect: Send + Sync {
    fn routes(&self) -> Routes;

    /// They come after the operator's.
    fn rules(&self) -> Vec<Rule>;

    /// Where the product's frontend asks people to sign in.
    fn sign_in_page(&self, _refusal: &Error) -> &'static str {
        "/login"
    }

    /// Whether the product lets people in before it has a user. Here only local callers get that.
    fn is_open_before_setup(&self) -> bool {
        false
    }

    fn can_switch_off(&self) -> bool {
        false
    }

    /// Whether a refused socket is accepted and then closed with 1008.
    fn closes_sockets(&self) -> bool {
        false
    }

    /// For a frontend that keeps its tokens in the browser's storage: the door that issues them.
    fn stored_door(&self) -> Option<Door> {
        None
    }

    /// The keys and values that it expects there.
    fn stored_tokens(&self, _identity: &Identity, _signed_in: &SignedIn) -> Vec<(&'static str, Secret)> {
        Vec::new()
    }

    /// Its cookies, which the upstream may neither read nor set.
    fn cookies(&self) -> &'static [&'static str] {
        &[]
    }

    fn carried<'a>(&self, _visit: &'a Visit, _headers: &'a HeaderMap) -> Option<(Credential<'a>, Carrier)> {
        None
    }

    /// The answer to a script that the gate did not let through.
    fn refusal(&self, headers: &HeaderMap, error: Error) -> Response;
}

/// Rules that let anyone fetch a frontend that draws its own sign-in form. Paths are separated by spaces.
pub(crate) fn frontend(paths: &str) -> Vec<Rule> {
    const OF_ALL: &str = "/ /index.html /favicon.ico /favicon.svg /favicon.png /manifest.json /robots.txt";
    OF_ALL
        .split(' ')
        .chain(paths.split_whitespace())
        .map(|path| Rule::new(path, &[Method::GET], Allow::Anyone))
        .collect()
}
