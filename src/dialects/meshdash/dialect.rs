//! What the gate needs to know of MeshDash: a cookie that holds `Bearer <token>`, and redirects for
//! every refusal.

use std::time::Duration;

use axum::response::Response;
use http::{HeaderMap, Method};

use super::api;
use super::backend::Users;
use super::session::{COOKIE, cookie_value, token};
use crate::config::{Allow, AppConfig, Rule};
use crate::gate::{BackendCredential, Carrier, Dialect, Routes, Visit};
use crate::identity::backends::UserStore;
use crate::identity::{Bridge, Credential, Error};
use crate::model::{Role, Secret};
use crate::web::{browser, cookies};

const CSRF_COOKIE: &str = "csrf-token";

pub(in crate::dialects) struct MeshDash;

impl Dialect for MeshDash {
    fn routes(&self, app: &AppConfig) -> Routes {
        api::routes(app)
    }

    /// Its sign-in pages are ours, so only the wizard's style sheet is open.
    fn rules(&self, app: &AppConfig) -> Vec<Rule> {
        let style_sheet = Rule::new("/static/css/theme.css", &[Method::GET], Allow::Anyone);
        let mut rules = vec![style_sheet];
        // Without its own cookie, MeshDash cannot tell who is an admin.
        if app.backend.is_none() {
            rules.push(Rule {
                min_role: Some(Role::OrgAdmin),
                ..Rule::new("/api/users", &[], Allow::SignedIn)
            });
        }
        rules
    }

    fn setup_page(&self) -> Option<&'static str> {
        Some("/setup")
    }

    fn sign_in_page(&self, refusal: &Error) -> &'static str {
        api::sign_in_page(refusal)
    }

    /// Its own server calls itself with these tokens.
    fn bridge(&self) -> Option<Bridge> {
        Some(Bridge {
            subject: "__c2_bridge__",
            flag: "internal",
            life: Duration::from_secs(30),
        })
    }

    fn is_open_before_setup(&self) -> bool {
        true
    }

    fn cookies(&self) -> &'static [&'static str] {
        &[COOKIE]
    }

    fn find_credential<'a>(
        &self,
        _: &'a Visit,
        headers: &'a HeaderMap,
    ) -> Option<(Credential<'a>, Carrier)> {
        Some((Credential::Signed(token(headers)?), Carrier::Cookie))
    }

    fn user_store(&self, source: &str, app: &AppConfig) -> Result<Box<dyn UserStore>, String> {
        Ok(Box::new(Users::new(source, app.backend_secret.clone())?))
    }

    fn backend_credential(&self, token: &Secret, headers: &HeaderMap) -> BackendCredential {
        let mut value = cookie_value(token);
        // MeshDash counts on its own sign-in page to have set this cookie. Without it, the
        // dashboard comes with two different ones, the browser keeps the wrong one, and every write
        // fails until a reload.
        let lacks_csrf_cookie = cookies::values(headers, CSRF_COOKIE).next().is_none();
        if browser::is_navigation(headers) && lacks_csrf_cookie {
            value += &format!("; {CSRF_COOKIE}={}", Secret::generate().expose());
        }
        BackendCredential::Cookie(COOKIE, value.into())
    }

    /// MeshDash checks a role only when it gets its cookie.
    fn requires_backend_credential(&self, path: &str) -> bool {
        path.starts_with("/api/") || path == "/extract"
    }

    /// Its settings hold the key that signs its cookie.
    fn handles_credentials(&self, _: &Method, path: &str) -> bool {
        path == "/api/system/config" || path.starts_with("/api/system/config/")
    }

    fn refusal(&self, _: &HeaderMap, error: Error) -> Response {
        api::refusal(error)
    }
}
