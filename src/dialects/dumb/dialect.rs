//! What the gate needs to know of DUMB: its rules, and how its Bearer tokens travel.

use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method};

use super::api::{self, DOOR};
use super::backend::Users;
use super::layout::{Layout, SOCKETS};
use super::refusal::Refusal;
use crate::config::{Allow, AppConfig, Rule};
use crate::gate::{
    Area, BackendCredential, Call, Carrier, Dialect, Routes, SiteLayout, Visit, frontend_rules,
    read_only_socket,
};
use crate::identity::backends::UserStore;
use crate::identity::{Credential, Door, Error, SignedIn};
use crate::model::Secret;
use crate::web::authorization::bearer;
use crate::web::browser;

pub(in crate::dialects) struct Dumb;

impl Dialect for Dumb {
    fn routes(&self, _: &AppConfig) -> Routes {
        api::routes()
    }

    fn rules(&self, app: &AppConfig) -> Vec<Rule> {
        let mut rules =
            frontend_rules("/_nuxt/* /_fonts/* /assets/* /images/dumb-logo.png /login /setup");
        rules.extend(SOCKETS.map(|path| read_only_socket(app, path)));
        // Once `/api` is taken off, these are the routes that Doorward answers in DUMB's place.
        for path in ["/apiauth/*", "/apiintegrations/*"] {
            rules.push(Rule::new(path, &[], Allow::Nobody));
        }
        // DUMB embeds its own API as a service, for the sake of its reference pages. No other route
        // may be reached so.
        for service in ["/ui/dumb_api_service", "/service/ui/dumb_api_service"] {
            for page in ["/scalar", "/openapi.json"] {
                let path = format!("{service}{page}");
                rules.push(Rule::new(&path, &[Method::GET], Allow::SignedIn));
            }
            rules.push(Rule::new(&format!("{service}/*"), &[], Allow::Nobody));
        }
        rules
    }

    fn is_open_before_setup(&self) -> bool {
        true
    }

    fn can_switch_off(&self) -> bool {
        true
    }

    fn closes_sockets(&self) -> bool {
        true
    }

    fn frontend_door(&self, _: &AppConfig) -> Option<Door> {
        Some(DOOR)
    }

    fn hand_off(
        &self,
        call: &Call,
        signed_in: &SignedIn,
        headers: &mut HeaderMap,
    ) -> Vec<(&'static str, Secret)> {
        let identity = call.identity();
        let tokens = identity
            .tokens
            .issue(DOOR, &signed_in.account, &signed_in.session);
        call.hand_off_to_page_cookie(tokens.access.expose(), headers);
        vec![
            ("dumb_access_token", tokens.access),
            ("dumb_refresh_token", tokens.refresh),
            // Without it the frontend stores refreshed tokens elsewhere, and goes on using these.
            ("dumb_remember_me", "true".into()),
        ]
    }

    fn site_layout(&self) -> Option<&'static dyn SiteLayout> {
        Some(&Layout)
    }

    fn user_store(&self, source: &str, _: &AppConfig) -> Result<Box<dyn UserStore>, String> {
        Ok(Box::new(Users::at(source)?))
    }

    fn backend_credential(&self, credential: &Secret, headers: &HeaderMap) -> BackendCredential {
        if browser::is_websocket(headers) {
            BackendCredential::Query("token", credential.clone())
        } else {
            BackendCredential::Bearer(credential.clone())
        }
    }

    fn paths_with_query_credential(&self) -> &'static [&'static str] {
        &SOCKETS
    }

    fn withholds_backend_credential(&self, path: &str) -> bool {
        Layout.area(path) != Area::Api
    }

    fn handles_credentials(&self, _: &Method, path: &str) -> bool {
        path.strip_prefix("/api")
            .unwrap_or(path)
            .starts_with("/integrations/authelia/")
    }

    fn find_credential<'a>(
        &self,
        visit: &'a Visit,
        headers: &'a HeaderMap,
    ) -> Option<(Credential<'a>, Carrier)> {
        let token = match socket_token(visit, headers) {
            Some(token) => token,
            None => bearer(headers.get("authorization")?)?,
        };
        Some((Credential::AccessToken(token), Carrier::Header))
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        let error = match error {
            Error::SetupTokenNeeded => Error::NoCredential,
            other => other,
        };
        Refusal::from(error).into_response()
    }
}

/// A browser cannot give a WebSocket a header, so the frontend puts the token in the query.
fn socket_token<'a>(visit: &'a Visit, headers: &HeaderMap) -> Option<&'a str> {
    let query = visit.target.query()?;
    if !browser::is_websocket(headers) {
        return None;
    }
    query
        .split('&')
        .find_map(|pair| pair.strip_prefix("token="))
}
