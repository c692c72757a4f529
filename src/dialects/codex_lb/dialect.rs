//! What the gate needs to know of Codex-LB, whose frontend signs in with a sealed cookie.

use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method, StatusCode};

use super::refusal::{Refusal, failure};
use super::{api, cookie};
use crate::config::{AppConfig, Rule};
use crate::gate::{Carrier, Dialect, Routes, Visit, frontend_rules};
use crate::identity::{Credential, Error};

pub(in crate::dialects) struct CodexLb;

impl Dialect for CodexLb {
    fn routes(&self, app: &AppConfig) -> Routes {
        api::routes(app)
    }

    fn rules(&self, _: &AppConfig) -> Vec<Rule> {
        frontend_rules(
            "/assets/* /fonts/* /dashboard /accounts /apis /settings /reports /automations \
             /firewall",
        )
    }

    fn sign_in_page(&self, _: &Error) -> &'static str {
        "/"
    }

    fn is_open_before_setup(&self) -> bool {
        true
    }

    fn can_switch_off(&self) -> bool {
        true
    }

    /// Only the answer to a write shows a whole key.
    fn handles_credentials(&self, method: &Method, path: &str) -> bool {
        let is_about_keys = path == "/api/api-keys" || path.starts_with("/api/api-keys/");
        is_about_keys && !method.is_safe()
    }

    fn cookies(&self) -> &'static [&'static str] {
        &cookie::NAMES
    }

    fn find_credential<'a>(
        &self,
        _: &'a Visit,
        headers: &'a HeaderMap,
    ) -> Option<(Credential<'a>, Carrier)> {
        let sealed = cookie::value(headers)?;
        Some((Credential::Sealed(sealed), Carrier::Cookie))
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        match error {
            Error::SetupTokenNeeded => failure(
                StatusCode::UNAUTHORIZED,
                "bootstrap_required",
                "Set the dashboard password first.",
            ),
            error => Refusal(error.into_ended_session()).into_response(),
        }
    }
}
