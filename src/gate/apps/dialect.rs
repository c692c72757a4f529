//! What the gate needs to know of a product's auth API.

use axum::response::Response;
use http::{HeaderMap, Method};

use crate::config::{Allow, AppConfig, Rule};
use crate::gate::{BackendCredential, Call, Carrier, Routes, SiteLayout, Visit};
use crate::identity::backends::UserStore;
use crate::identity::{Bridge, Credential, Door, Error, SignedIn};
use crate::model::Secret;

/// A thin adapter: routes, how a credential travels, and how a refusal looks. It holds no security
/// logic.
pub(crate) trait Dialect: Send + Sync {
    /// The product's auth routes, which Doorward answers for it.
    fn routes(&self, app: &AppConfig) -> Routes;

    /// The product's own access rules, which come after the operator's.
    fn rules(&self, app: &AppConfig) -> Vec<Rule>;

    /// Where the product's frontend asks people to sign in.
    fn sign_in_page(&self, _refusal: &Error) -> &'static str {
        "/login"
    }

    /// Where a person goes while the app's backend awaits its own setup.
    fn setup_page(&self) -> Option<&'static str> {
        None
    }

    /// Whether the product lets people in before it has a user. Here only local callers get that.
    fn is_open_before_setup(&self) -> bool {
        false
    }

    /// For a product whose own server calls it, from this machine.
    fn bridge(&self) -> Option<Bridge> {
        None
    }

    /// Whether the product lets its sign-in be switched off.
    fn can_switch_off(&self) -> bool {
        false
    }

    /// Whether a refused socket is accepted and then closed with 1008.
    fn closes_sockets(&self) -> bool {
        false
    }

    /// For a frontend that needs tokens of its own after a sign-in on Doorward's page: the door
    /// that issues them.
    fn frontend_door(&self, _app: &AppConfig) -> Option<Door> {
        None
    }

    /// Gives the frontend that session: sets its cookies in `headers`, and returns the keys and
    /// values for the browser's storage.
    fn hand_off(
        &self,
        _call: &Call,
        _signed_in: &SignedIn,
        _headers: &mut HeaderMap,
    ) -> Vec<(&'static str, Secret)> {
        Vec::new()
    }

    /// For a frontend whose page loads and frames carry no token, and so need a page cookie.
    fn site_layout(&self) -> Option<&'static dyn SiteLayout> {
        None
    }

    /// Its cookies, which the upstream may neither read nor set.
    fn cookies(&self) -> &'static [&'static str] {
        &[]
    }

    /// The credential that the product's frontend put in this request, and how it travelled.
    fn find_credential<'a>(
        &self,
        _visit: &'a Visit,
        _headers: &'a HeaderMap,
    ) -> Option<(Credential<'a>, Carrier)> {
        None
    }

    /// The product's own user store, for an app whose `backend` is `source`. It connects to nothing
    /// yet.
    fn user_store(&self, _source: &str, _app: &AppConfig) -> Result<Box<dyn UserStore>, String> {
        Err("this dialect needs none; leave it out".into())
    }

    /// Where the backend expects its credential in a request with these headers.
    fn backend_credential(&self, credential: &Secret, _headers: &HeaderMap) -> BackendCredential {
        BackendCredential::Bearer(credential.clone())
    }

    /// The paths on which the backend expects its credential in the query. Another proxy must send
    /// these paths through Doorward.
    fn paths_with_query_credential(&self) -> &'static [&'static str] {
        &[]
    }

    // The next three are asked about each reading of a path, in lower case and without a final
    // slash.

    /// Whether the path leads to something that must never see the backend's credential.
    fn withholds_backend_credential(&self, _path: &str) -> bool {
        false
    }

    /// Whether the path must stay closed to a caller who gets no credential, whatever the rules
    /// say.
    fn requires_backend_credential(&self, _path: &str) -> bool {
        false
    }

    /// Whether the route makes or shows credentials, by which a caller could escape their limits.
    fn handles_credentials(&self, _method: &Method, _path: &str) -> bool {
        false
    }

    /// The answer to a script that the gate did not let through.
    fn refusal(&self, headers: &HeaderMap, error: Error) -> Response;
}

/// Rules that let anyone fetch a frontend that draws its own sign-in form. Paths are separated by
/// spaces.
pub(crate) fn frontend_rules(paths: &str) -> Vec<Rule> {
    const COMMON_PATHS: &str =
        "/ /index.html /favicon.ico /favicon.svg /favicon.png /manifest.json /robots.txt";
    COMMON_PATHS
        .split(' ')
        .chain(paths.split_whitespace())
        .map(|path| Rule::new(path, &[Method::GET], Allow::Anyone))
        .collect()
}
