//! The settings that MeshDash takes from its variables or, failing those, from its own file.

use std::path::Path;

use super::settings::{INITIAL_PASSWORD, KEY, MINUTES, MINUTES_RANGE, PUBLIC_MODE};
use super::settings_file::SettingsFile;
use crate::config::{ProductSettings, Variables, long_enough_key, number};

pub(super) fn read(variables: &Variables<'_>) -> ProductSettings {
    let default_path = || variables.data_dir.join(".mesh-dash_config");
    let settings_file = variables
        .settings_file
        .map_or_else(default_path, Path::to_owned);
    let file = variables.checked("settings_file", SettingsFile::read(&settings_file));
    let in_file = |name: &str| Some(file.as_ref()?.get(name)?.to_owned());
    let text = |name: &str| variables.text(name).or_else(|| in_file(name));

    let signing_key =
        text(KEY).filter(|key| variables.checked(KEY, long_enough_key(key)).is_some());
    let session_minutes = text(MINUTES)
        .and_then(|minutes| variables.checked(MINUTES, number(&minutes, MINUTES_RANGE)));
    let username = text("INITIAL_ADMIN_USERNAME").unwrap_or_else(|| "admin".into());
    let initial_admin = text(INITIAL_PASSWORD).map(|password| (username, password.into()));
    ProductSettings {
        settings_file,
        signing_key: signing_key.map(Into::into),
        session_minutes,
        initial_admin,
        public: variables.boolean(PUBLIC_MODE),
        ..ProductSettings::default()
    }
}
