//! What the gate needs to know of Dotnify, whose frontend sends opaque Bearer tokens.

use axum::response::{IntoResponse, Response};
use http::HeaderMap;

use super::api::{self, DOOR, Refusal};
use super::backend::Sessions;
use crate::config::{AppConfig, Rule};
use crate::gate::{Call, Carrier, Dialect, Routes, Visit, frontend_rules};
use crate::identity::backends::UserStore;
use crate::identity::{Credential, Door, Error, SignedIn};
use crate::model::{Secret, SessionKind};
use crate::web::authorization::bearer;

pub(in crate::dialects) struct Dotnify;

impl Dialect for Dotnify {
    fn routes(&self, _: &AppConfig) -> Routes {
        api::routes()
    }

    fn rules(&self, _: &AppConfig) -> Vec<Rule> {
        // The token is in the browser's storage, so a page load shows none. A zone's page has its
        // id in the path.
        frontend_rules("/assets/* /login /setup /providers /domains/* /zones/*")
    }

    fn frontend_door(&self, _: &AppConfig) -> Option<Door> {
        Some(DOOR)
    }

    fn hand_off(
        &self,
        _: &Call,
        signed_in: &SignedIn,
        _: &mut HeaderMap,
    ) -> Vec<(&'static str, Secret)> {
        vec![("dotnify.token", signed_in.secret.clone())]
    }

    fn find_credential<'a>(
        &self,
        _: &'a Visit,
        headers: &'a HeaderMap,
    ) -> Option<(Credential<'a>, Carrier)> {
        let token = bearer(headers.get("authorization")?)?;
        let credential = Credential::Handle(SessionKind::Opaque, token);
        Some((credential, Carrier::Header))
    }

    fn user_store(&self, source: &str, _: &AppConfig) -> Result<Box<dyn UserStore>, String> {
        Ok(Box::new(Sessions::at(source)?))
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        Refusal(error.into_ended_session()).into_response()
    }
}
