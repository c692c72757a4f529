//! The settings of MeshDash that touch sign-in, and the guard on the screen that saves them.

use std::ops::RangeInclusive;

use serde_json::{Map, Value};

use super::data_folder::{DATABASE, DB_PATH, DataFolder};
use super::settings_file::SettingsFile;
use crate::config::AppConfig;
use crate::identity::Error;
use crate::identity::backends::BackendError;

pub(super) const KEY: &str = "AUTH_SECRET_KEY";
pub(super) const MINUTES: &str = "AUTH_TOKEN_EXPIRE_MINUTES";
pub(super) const MINUTES_RANGE: RangeInclusive<u32> = 1..=5_256_000;
pub(super) const INITIAL_PASSWORD: &str = "INITIAL_ADMIN_PASSWORD";
pub(super) const PUBLIC_MODE: &str = "PUBLIC_MODE";

/// What its screen shows when the file names none.
const DEFAULT_MINUTES: &str = "10080";

pub(super) type Values = Map<String, Value>;

/// The backend's config file as it is now.
pub(super) fn of_backend(app: &AppConfig) -> Result<SettingsFile, Error> {
    let source = app
        .backend
        .as_ref()
        .ok_or(Error::NotFound("backend for this app"))?;
    DataFolder::new(source.expose()).config().map_err(|why| {
        tracing::warn!(app = app.name, "cannot read the backend's settings: {why}");
        BackendError::Down(why).into()
    })
}

/// Refuses what MeshDash would write to its file, but must not have there behind Doorward.
pub(super) fn check(values: &Values) -> Result<(), Error> {
    for (name, value) in values {
        SettingsFile::check(name, &text(value)).map_err(|why| Error::invalid("settings", why))?;
    }
    let public_mode = values.get(PUBLIC_MODE);
    if public_mode.is_some_and(|value| is_on(&text(value))) {
        return Err(Error::Forbidden(
            "Leave public mode off: Doorward decides who may come in. Its rules can open a path to \
             anyone.",
        ));
    }
    Ok(())
}

/// The screen sends every setting on each save, so only a new value is refused.
pub(super) fn check_update(values: &Values, saved: &SettingsFile) -> Result<(), Error> {
    check(values)?;
    let changes = |name, saved: Option<&str>| {
        values
            .get(name)
            .is_some_and(|value| saved != Some(&text(value)))
    };
    // MeshDash goes on checking with the old key until it restarts, while Doorward would sign with
    // the new one.
    if changes(KEY, saved.get(KEY)) {
        return Err(Error::Forbidden(
            "Doorward signs with this key. Change AUTH_SECRET_KEY in .mesh-dash_config, and \
             restart MeshDash.",
        ));
    }
    if changes(DB_PATH, saved.get(DB_PATH).or(Some(DATABASE))) {
        return Err(Error::Forbidden(
            "Doorward writes to this database. Change DB_PATH in .mesh-dash_config, and restart \
             MeshDash and Doorward.",
        ));
    }
    if changes(MINUTES, saved.get(MINUTES).or(Some(DEFAULT_MINUTES))) {
        return Err(Error::Forbidden(
            "Doorward keeps the sessions. Set AUTH_TOKEN_EXPIRE_MINUTES in Doorward's environment.",
        ));
    }
    Ok(())
}

/// Whether MeshDash could read the value as true.
pub(super) fn is_on(value: &str) -> bool {
    !matches!(
        value.trim().to_ascii_lowercase().as_str(),
        "" | "false" | "0" | "no" | "off"
    )
}

/// The value as MeshDash's file would hold it.
pub(super) fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}
