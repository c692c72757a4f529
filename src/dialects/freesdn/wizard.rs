//! FreeSDN's setup wizard. Its steps before the first admin are open to whoever may run setup.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::{Value, json};

use crate::api::wire::{Problem, json_body};
use crate::api::{FirstAdmin, SetupResult};
use crate::config::AppConfig;
use crate::gate::{Call, Routes};
use crate::identity::Error;
use crate::model::{Secret, parse_json};
use crate::proxy::relay::{Relay, read_answer};

/// The fields of the admin step that are passed on to the backend.
const ADMIN_FIELDS: &str = "
    email username password first_name last_name organization_name organization_slug
    organization_timezone organization_locale";

/// The steps that Doorward answers itself. Their paths start below `/api/v1/setup`, as do those of
/// [`relayed_steps`].
pub(super) fn own_steps(app: &AppConfig) -> Routes {
    let routes = Routes::default()
        .post("/restore", refuse_restore)
        .leaving_other_methods();
    if app.backend.is_some() && app.upstream.is_some() {
        routes.post("/admin", create_admin)
    } else {
        routes
    }
}

pub(super) fn relayed_steps(app: &AppConfig) -> Routes {
    if app.upstream.is_none() {
        return Routes::default();
    }
    Routes::default()
        .get("/welcome", relay)
        .get("/database", relay)
        .post("/database/migrate", relay)
        .get("/modules", relay)
        .get("/controllers/types", relay)
        .leaving_other_methods()
}

async fn relay(call: Call) -> Result<Response, Problem> {
    let is_set_up = call.identity().setup.is_done().await?;
    let relay = Relay::new(&call);
    let answer = if is_set_up {
        relay.send().await?
    } else {
        relay.send_for_setup(&call.setup_proof(None)).await?
    };
    Ok(answer)
}

async fn refuse_restore(_: Call) -> Problem {
    let advice = "A restored user could not sign in here. Restore at FreeSDN's own address, \
                  then run `doorward import freesdn`.";
    Error::Conflict(advice).into()
}

/// The backend goes first, since it also makes the first site. The account then takes the id of its
/// user.
async fn create_admin(call: Call) -> Result<Response, Problem> {
    let identity = call.identity();
    let admin = FirstAdmin::read(&call)?;
    let proof = call.setup_proof(None);
    let mut prepared = identity
        .setup
        .prepare(&proof, admin.account(), admin.organization())
        .await?;

    let request = Relay::new(&call).with_body(for_backend(&call)?.to_string());
    let answer = request.send_for_setup(&proof).await?;
    // These statuses say that the backend has an admin already, or no wizard. Our admin then gets a
    // row like any other account.
    let has_nothing_to_do = matches!(
        answer.status(),
        StatusCode::FORBIDDEN | StatusCode::NOT_FOUND
    );
    if !answer.status().is_success() && !has_nothing_to_do {
        return Ok(answer);
    }
    let (_, body) = read_answer(answer).await?;
    let made: Value = parse_json(&body).unwrap_or_default();
    let id_at = |field: &str| made[field].as_str().and_then(|id| id.parse().ok());

    if let Some(id) = id_at("user_id") {
        prepared.take_id(id);
    }
    let (admin, organization) = identity
        .setup
        .finish(&proof, prepared, &call.source())
        .await?;
    let mut result = SetupResult::new(admin.account(), organization);
    result.default_site_id = id_at("default_site_id");
    Ok(Json(result).into_response())
}

/// The app never learns the password. Its user gets one that nobody keeps.
fn for_backend(call: &Call) -> Result<Value, Problem> {
    let mut body: Value = json_body(&call.body)?;
    // FreeSDN asks for all four classes of characters.
    body["password"] = json!(format!("Aa1!{}", Secret::generate().expose()));
    if body["organization_name"].as_str().is_none_or(str::is_empty) {
        body["organization_name"] = json!("Default");
    }
    let fields = ADMIN_FIELDS
        .split_whitespace()
        .filter(|name| !body[name].is_null());
    Ok(fields.map(|name| (name, body[name].clone())).collect())
}
