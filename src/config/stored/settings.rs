//! An app's settings as JSON: read by the file's reader, and written for the API.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use crate::config::reader::{Reader, closest};
use crate::config::{AppConfig, Config, Rule, Transport};
use crate::model::BadField;

/// The keys of `[[app]]`, with `rules` as a list.
pub(crate) type AppSettings = Map<String, Value>;

/// The key whose values are secrets.
pub(crate) const REQUEST_HEADERS: &str = "request_headers";

const KEYS: [&str; 16] = [
    "name",
    "title",
    "host",
    "listen",
    "upstream",
    "upstream_timeout_seconds",
    "preserve_host",
    "identity_headers",
    REQUEST_HEADERS,
    "allowed_origins",
    "danger_allow_null_origin",
    "organization",
    "dialect",
    "pass_token",
    "oauth",
    "rules",
];

/// These reach into the server's machine, which an admin of the pages may not control.
const FILE_ONLY_KEYS: [&str; 7] = [
    "backend",
    "backend_file",
    "backend_secret",
    "backend_secret_file",
    "upstream_ca",
    "settings_file",
    "tls",
];

const MAX_BYTES: usize = 64 * 1024;
const MAX_RULES: usize = 200;
const MAX_MESSAGE_CHARS: usize = 500;

/// Empty if it has none.
pub(crate) fn name_in(settings: &AppSettings) -> &str {
    let name = settings.get("name").and_then(Value::as_str);
    name.unwrap_or_default()
}

impl Config {
    /// Checks one app by itself, as an `[[app]]` is checked.
    pub fn read_stored_app(&self, settings: &AppSettings) -> Result<AppConfig, BadField> {
        // Before the reader runs, since it would open a file that a key names.
        check_keys(settings)?;
        check_size(settings)?;

        let mut table = to_table(settings);
        if let Some(rules) = table.remove("rules") {
            table.insert("rule".into(), rules);
        }
        let reader = Reader::new(BTreeMap::new(), BTreeMap::new(), None);
        let mut section = reader.root(table);
        let mut app = AppConfig::read(&mut section, self.main_listener(), &self.products);
        app.read_product_variables(&section, &self.data_dir);
        app.check_upstream(&section, self.main_listener());
        drop(section);
        reader.finish().map_err(|problems| describe(&problems))?;

        if app.name != name_in(settings) {
            return Err(bad("name", "name: it must have no space at either end"));
        }
        let transport = app.upstream.as_ref().map(|upstream| &upstream.transport);
        if matches!(transport, Some(Transport::Unix(_))) {
            let why = "upstream: only the config file can name a unix: socket";
            return Err(bad("upstream", why));
        }
        app.is_stored = true;
        Ok(app)
    }
}

impl AppConfig {
    /// Those of its settings that a stored app could have, without secrets.
    pub fn settings(&self) -> AppSettings {
        let identity = self.headers.identity.iter();
        let identity: AppSettings = identity
            .map(|header| (header.name.to_string(), header.claim.as_str().into()))
            .collect();
        let request = self.headers.request.iter();
        let request: AppSettings = request
            .map(|header| (header.name.to_string(), Value::Null))
            .collect();
        let timeout = self.upstream_timeout.unwrap_or_default();
        let rules: Vec<_> = self.rules.iter().map(rule_settings).collect();

        without_blanks(json!({
            "name": self.name,
            "title": self.title,
            "host": self.host.as_ref().map(ToString::to_string),
            "listen": self.listen,
            "upstream": self.upstream.as_ref().map(ToString::to_string),
            "upstream_timeout_seconds": timeout.as_secs(),
            "preserve_host": self.preserve_host,
            "identity_headers": identity,
            "request_headers": request,
            "allowed_origins": texts(&self.allowed_origins),
            "danger_allow_null_origin": self.danger_allow_null_origin.then_some(true),
            "organization": self.organization,
            "dialect": self.dialect.map(|profile| profile.name),
            "pass_token": self.pass_token.then_some(true),
            "oauth": self.oauth.then_some(true),
            "rules": rules,
        }))
    }
}

fn rule_settings(rule: &Rule) -> AppSettings {
    without_blanks(json!({
        "path": rule.path,
        "methods": texts(&rule.methods),
        "allow": rule.allow.as_str(),
        "networks": texts(&rule.networks),
        "users": rule.users,
        "groups": rule.groups,
        "min_role": rule.min_role.map(|role| role.to_string()),
        "permission": rule.permission,
        "two_factor": rule.two_factor.then_some(true),
    }))
}

fn texts(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}

fn without_blanks(object: Value) -> AppSettings {
    let Value::Object(mut settings) = object else {
        return AppSettings::new();
    };
    settings.retain(|_, value| match value {
        Value::Null => false,
        Value::Array(items) => !items.is_empty(),
        Value::Object(entries) => !entries.is_empty(),
        _ => true,
    });
    settings
}

fn check_keys(settings: &AppSettings) -> Result<(), BadField> {
    for key in settings.keys() {
        if let Some(key) = FILE_ONLY_KEYS.into_iter().find(|known| known == key) {
            let why = format!("{key}: only the config file can set this");
            return Err(bad(key, &why));
        }
        if !KEYS.contains(&key.as_str()) {
            let key: String = key.chars().take(64).collect();
            let hint = match closest(&key, &KEYS) {
                Some(known) => format!("did you mean {known}?"),
                None => format!("an app takes: {}", KEYS.join(", ")),
            };
            return Err(bad("settings", &format!("unknown key {key:?}; {hint}")));
        }
    }

    let headers = settings.get(REQUEST_HEADERS).and_then(Value::as_object);
    for (name, value) in headers.into_iter().flatten() {
        if name.ends_with("_file") {
            let why = "request_headers: only the config file can name a file";
            return Err(bad(REQUEST_HEADERS, why));
        }
        if value.is_null() {
            let why = format!("request_headers: {name:?} needs a value");
            return Err(bad(REQUEST_HEADERS, &why));
        }
    }
    Ok(())
}

fn check_size(settings: &AppSettings) -> Result<(), BadField> {
    if json!(settings).to_string().len() > MAX_BYTES {
        let why = format!("an app's settings must fit in {MAX_BYTES} bytes");
        return Err(bad("settings", &why));
    }
    match settings.get("rules") {
        None | Some(Value::Null) => Ok(()),
        Some(Value::Array(rules)) if rules.len() > MAX_RULES => {
            let why = format!("rules: an app can have {MAX_RULES} at most");
            Err(bad("rules", &why))
        }
        Some(Value::Array(rules)) if rules.iter().all(Value::is_object) => Ok(()),
        Some(_) => Err(bad("rules", "rules: expected a list of objects")),
    }
}

/// A key that is null counts as left out.
fn to_table(object: &AppSettings) -> toml::Table {
    let given = object.iter().filter(|(_, value)| !value.is_null());
    given
        .map(|(key, value)| (key.clone(), to_toml(value)))
        .collect()
}

fn to_toml(value: &Value) -> toml::Value {
    match value {
        // No list takes a table, so a null among its items is reported and not dropped.
        Value::Null => toml::Table::new().into(),
        Value::Bool(flag) => (*flag).into(),
        Value::Number(number) => match number.as_i64() {
            Some(whole) => whole.into(),
            None => number.as_f64().unwrap_or(f64::NAN).into(),
        },
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => toml::Value::Array(items.iter().map(to_toml).collect()),
        Value::Object(object) => to_table(object).into(),
    }
}

/// The first of the reader's problems, each of which starts with its key.
fn describe(problems: &[String]) -> BadField {
    let problem = problems.first().map_or("", String::as_str);
    if let Some(rest) = problem.strip_prefix("rule[") {
        return bad("rules", &format!("rule {}", rest.replacen("].", ", ", 1)));
    }
    let key = problem.split([':', '.']).next();
    let field = KEYS.into_iter().find(|known| Some(*known) == key);
    bad(field.unwrap_or("settings"), problem)
}

fn bad(field: &'static str, why: &str) -> BadField {
    BadField {
        field,
        why: why.chars().take(MAX_MESSAGE_CHARS).collect(),
    }
}
