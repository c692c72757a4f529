//! The first run of MeshDash's own server: the page of its radio wizard, and the request that
//! finishes it.

use axum::response::Response;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, StatusCode};
use serde_json::{Value, json};

use super::settings::{self, KEY, Values};
use crate::config::long_enough_key;
use crate::gate::{Call, Visit};
use crate::identity::backends::{Backend, BackendError};
use crate::identity::{Admin, Error, SetupProof};
use crate::model::Secret;
use crate::proxy::relay::Relay;

pub(super) const SUBMIT: &str = "/api/system/config/initial-setup";

/// Who may run the wizard.
pub(super) enum Installer<'a> {
    /// Doorward has no admin yet either.
    First(&'a SetupProof),
    /// Doorward was set up before the app.
    Admin(&'a Admin),
}

impl Installer<'_> {
    async fn send(&self, relay: Relay<'_>) -> Result<Response, Error> {
        match self {
            Self::First(proof) => relay.send_for_setup(proof).await,
            Self::Admin(admin) => relay.send_for_setup_by(admin).await,
        }
    }
}

/// Whether the backend has no user yet. A store that cannot be used is an error.
pub(super) async fn awaits_setup(backend: &Backend) -> Result<bool, Error> {
    match backend.check().await {
        Ok(()) => Ok(false),
        Err(BackendError::AwaitsSetup) => Ok(true),
        Err(error) => Err(error.into()),
    }
}

/// The upstream's page, if it offers one.
pub(super) async fn page(call: &Call, installer: Installer<'_>) -> Option<Response> {
    let answer = installer.send(Relay::new(call)).await.ok()?;
    let kind = answer.headers().get(CONTENT_TYPE);
    let is_html = kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
    let is_wizard = is_html || call.visit.app.backend.is_some();
    (answer.status() == StatusCode::OK && is_wizard).then_some(answer)
}

/// Has the backend make its admin, save `values` and connect to its radio.
pub(super) async fn submit(
    call: &Call,
    installer: Installer<'_>,
    username: &str,
    mut values: Values,
) -> Result<(), Error> {
    let app = &call.visit.app.config;
    if app.upstream.is_none() {
        return Err(Error::Misconfigured(
            "Doorward must reach MeshDash to set it up. Give this app an upstream.",
        ));
    }
    settings::check(&values)?;
    // Its wizard chooses no key, and without one in its file MeshDash makes up another at each
    // start.
    let saved = settings::of_backend(app)?;
    let has_key = saved
        .get(KEY)
        .is_some_and(|key| long_enough_key(key).is_ok());
    if let Some(key) = &app.backend_secret {
        values.insert(KEY.into(), key.expose().into());
    } else if !has_key {
        values
            .entry(KEY)
            .or_insert_with(|| Secret::generate().expose().into());
    }
    // The app never learns a password that Doorward accepts, and nobody learns this one.
    let admin = json!({ "username": username, "password": Secret::generate().expose() });
    let body = json!({ "adminUser": admin, "configValues": values, "rawSelections": {} });

    let json_call = with_json_body(call, &body);
    let relay = Relay::new(&json_call).to(Method::POST, SUBMIT);
    let answer = installer.send(relay).await?;
    match answer.status() {
        status if status.is_success() => Ok(()),
        StatusCode::BAD_REQUEST => Err(Error::SetupClosed),
        status => {
            tracing::warn!(app = app.name, "MeshDash answered its setup with {status}");
            Err(Error::AppDown)
        }
    }
}

/// A copy of the call, which may have been a form, with `body` in place of its own.
fn with_json_body(call: &Call, body: &Value) -> Call {
    let mut headers = call.headers.clone();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    let visit = Visit::clone(&call.visit);
    let body = body.to_string().into();
    Call::new(call.gate.clone(), visit, headers, body, String::new())
}
