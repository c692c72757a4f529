//! FreeSDN's dialect: the native API at `/api/v1/`, and how its frontend and backend take their
//! credentials.

use axum::response::Response;
use http::{HeaderMap, Method, StatusCode};

use super::backend::Users;
use super::{rules, translation, wizard};
use crate::api;
use crate::config::{AppConfig, Rule};
use crate::gate::{BackendCredential, Call, Dialect, Routes};
use crate::identity::backends::UserStore;
use crate::identity::{Door, Error, SignedIn};
use crate::model::Secret;
use crate::web::{browser, cookies, reply};

pub(in crate::dialects) struct FreeSdn;

impl Dialect for FreeSdn {
    fn routes(&self, app: &AppConfig) -> Routes {
        // Its frontend takes a 401 for the end of the session, so an unknown auth route must not
        // reach the gate.
        let routes = Routes::default()
            .get("/api/v1/auth/{*rest}", |_: Call| async { not_found() })
            .wrong_method(not_found)
            .with("/api/v1", &api::routes());
        if app.dialect_is_implied {
            return routes;
        }
        routes
            .with("/api/v1/setup", &wizard::own_steps(app))
            .around(translation::translate)
            .with("/api/v1/setup", &wizard::relayed_steps(app))
    }

    fn rules(&self, app: &AppConfig) -> Vec<Rule> {
        rules::of(app)
    }

    fn frontend_door(&self, app: &AppConfig) -> Option<Door> {
        (!app.dialect_is_implied).then(|| Door::api(app))
    }

    fn hand_off(
        &self,
        call: &Call,
        signed_in: &SignedIn,
        headers: &mut HeaderMap,
    ) -> Vec<(&'static str, Secret)> {
        let identity = call.identity();
        let door = Door::api(&call.visit.app.config);
        let tokens = identity
            .tokens
            .issue(door, &signed_in.account, &signed_in.session);
        headers.extend(api::cookies_at("/api/v1/", call, Some(&tokens)));
        Vec::new()
    }

    fn cookies(&self) -> &'static [&'static str] {
        &[cookies::ACCESS, cookies::REFRESH]
    }

    fn user_store(&self, source: &str, app: &AppConfig) -> Result<Box<dyn UserStore>, String> {
        let secret_key = app.backend_secret.clone();
        let secret_key = secret_key
            .ok_or("it needs FreeSDN's SECRET_KEY, in that variable or as backend_secret")?;
        Ok(Box::new(Users::new(source, secret_key)?))
    }

    /// Its sockets read only the cookie, and on any other request that cookie would need a CSRF
    /// token.
    fn backend_credential(&self, credential: &Secret, headers: &HeaderMap) -> BackendCredential {
        if browser::is_websocket(headers) {
            BackendCredential::Cookie(cookies::ACCESS, credential.clone())
        } else {
            BackendCredential::Bearer(credential.clone())
        }
    }

    fn handles_credentials(&self, method: &Method, path: &str) -> bool {
        rules::handles_credentials(method, path)
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        reply::native(&error.into_ended_session())
    }
}

fn not_found() -> Response {
    reply::json_error(StatusCode::NOT_FOUND, "There is nothing at this address.")
}
