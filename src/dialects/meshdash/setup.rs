//! MeshDash's first run: the admin, the signing key, and its settings file.

use askama::Template;
use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::{Map, Value, json};

use super::api::{Answer, enter, to};
use crate::api::wire::json_body;
use crate::config::{self, AppConfig, SettingsFile, long_enough_key};
use crate::dialects::fastapi::Detail;
use crate::gate::page::render;
use crate::gate::{Call, reply};
use crate::identity::{Door, Error, Identity, NewAccount, SignedIn};
use crate::model::Secret;

const INITIAL_PASSWORD: &str = "INITIAL_ADMIN_PASSWORD";

#[derive(Template)]
#[template(path = "meshdash_setup.html")]
struct Setup {
    error: Option<String>,
    username: String,
    rule: String,
    needs_token: bool,
}

/// By now the admin that the file names has been made, or setup was over already.
pub(in crate::dialects) async fn prepare(identity: &Identity, app: &AppConfig, in_memory: bool) -> Result<(), String> {
    identity.adopt_app_key(app).await.map_err(|error| error.to_string())?;
    let mut file = SettingsFile::read(&app.meshdash.settings_file)?;
    if file.get(INITIAL_PASSWORD).is_none() || in_memory {
        return Ok(());
    }
    file.remove(INITIAL_PASSWORD);
    file.stage()
        .and_then(|staged| staged.replace())
        .map_err(|error| format!("cannot take {INITIAL_PASSWORD} out of its settings file: {error}"))
}

pub(super) async fn page(call: Call) -> Answer {
    if call.gate.config.public {
        return Ok(to("/"));
    }
    show(&call, None).await
}

pub(super) async fn from_page(call: Call) -> Answer {
    let fields = ["username", "password"].map(|name| (name.to_owned(), call.form(name).into()));
    match set_up(&call, fields.into_iter().collect(), call.form("token")).await {
        Ok((door, signed_in)) => enter(&call, door, &signed_in, to("/")).await,
        Err(error) => show(&call, Some(error)).await,
    }
}

pub(super) async fn from_json(call: Call) -> Answer {
    let (door, signed_in) = set_up(&call, json_body(&call.body)?, None).await.map_err(|error| match error {
        Error::SetupClosed => Detail::worded(StatusCode::BAD_REQUEST, error, "System already initialized"),
        Error::Invalid { .. } | Error::Taken(_) => Detail::plain(StatusCode::BAD_REQUEST, error),
        _ => error.into(),
    })?;
    let body = json!({ "status": "success", "message": "Setup is complete.", "username": signed_in.account.username, "redirect": "/" });
    enter(&call, door, &signed_in, Json(body).into_response()).await
}

async fn show(call: &Call, error: Option<Error>) -> Result<Response, Detail> {
    let needs_token = match call.identity().may_set_up_first_user(&call.setup_proof(None)).await {
        Err(Error::SetupClosed) => return Ok(to("/login")),
        Err(Error::SetupTokenNeeded) => true,
        verdict => verdict.map(|()| false)?,
    };
    let (username, rule) = (call.form("username").unwrap_or_default(), call.identity().password_rule().describe());
    let status = error.as_ref().map_or(StatusCode::OK, reply::status);
    Ok(render(status, &Setup { error: error.map(|error| error.to_string()), username, rule, needs_token }))
}

/// `given` is flat, as published, or nested, as its wizard sends it.
async fn set_up(call: &Call, mut given: Map<String, Value>, token: Option<String>) -> Result<(Door, SignedIn), Error> {
    let (identity, app, proof) = (call.identity(), &call.visit.app.config, call.setup_proof(token));
    if call.gate.config.public {
        return Err(Error::SetupClosed);
    }
    identity.may_set_up_first_user(&proof).await?;
    given.remove("rawSelections");
    for nested in ["configValues", "adminUser"] {
        if let Some(Value::Object(fields)) = given.remove(nested) {
            given.extend(fields);
        }
    }
    let mut take = |key: &str| given.remove(key).map(text).filter(|text| !text.is_empty());
    let new = NewAccount::new(take("username").unwrap_or_default(), Some(take("password").unwrap_or_default().into()));
    let key = take("AUTH_SECRET_KEY").map(Secret::from);
    key.iter()
        .try_for_each(|key| long_enough_key(key.expose()))
        .map_err(|why| Error::invalid("AUTH_SECRET_KEY", format!("AUTH_SECRET_KEY: {why}")))?;
    let minutes = take("AUTH_TOKEN_EXPIRE_MINUTES")
        .map(|text| text.parse().ok().filter(|minutes| config::MeshDash::MINUTES.contains(minutes)));
    let minutes = minutes
        .map(|minutes| {
            minutes
                .ok_or_else(|| Error::invalid("minutes", "AUTH_TOKEN_EXPIRE_MINUTES must be a positive whole number."))
        })
        .transpose()?;
    given.remove(INITIAL_PASSWORD);

    let unwritable = |why: String| {
        tracing::error!("cannot write {}: {why}", app.meshdash.settings_file.display());
        Error::Impossible("The settings file cannot be written. Doorward's log has the cause.")
    };
    let mut file = SettingsFile::read(&app.meshdash.settings_file).map_err(unwritable)?;
    // An older value there would come back at the next start.
    if minutes.is_some() {
        file.remove("AUTH_TOKEN_EXPIRE_MINUTES");
    }
    for (name, value) in given {
        file.set(&name, &text(value)).map_err(|why| Error::invalid("settings", why))?;
    }
    // Written before the admin is made, so that a full disk leaves setup open; put in place only by the winner.
    let staged = file.stage().map_err(|error| unwritable(error.to_string()))?;
    let (admin, _) = identity.set_up(&proof, new, &call.source(), (None, None)).await?;
    identity.apply_app_key(&admin, &app.name, key.as_ref(), minutes).await?;
    staged.replace().map_err(|error| unwritable(error.to_string()))?;
    let door = identity.signed_door(app).await?;
    Ok((door, identity.enter(admin, &call.attempt(door)).await?))
}

fn text(value: Value) -> String {
    match value {
        Value::String(text) => text,
        Value::Null => String::new(),
        other => other.to_string(),
    }
}
