//! The form of an app's settings: what its fields start with, what they mean as the keys of
//! `[[app]]`, and the try of the address that they name.

use std::net::SocketAddr;

use serde_json::{Map, Value};

use crate::config::{AppConfig, AppSettings};
use crate::gate::Call;
use crate::identity::Error;
use crate::outside::upstream::{Problem, Upstream};
use crate::pages::admin::choices::{self, Choices};
use crate::pages::admin::guards::Reader;
use crate::pages::form::{field, lines, unless_blank};
use crate::pages::launcher;

const TEXTS: [&str; 4] = ["title", "host", "organization", "dialect"];
const TIMEOUT: &str = "upstream_timeout_seconds";
const HEADERS: [&str; 2] = ["identity_headers", "request_headers"];

/// Each check box, and the value of its setting when that is left out.
const SWITCHES: [(&str, bool); 4] = [
    ("preserve_host", true),
    ("oauth", false),
    ("pass_token", false),
    ("danger_allow_null_origin", false),
];

/// What `fields.html` needs beside the form's values.
pub(super) struct Fields {
    pub organizations: Choices,
    pub dialects: Choices,
    /// Whether the address was tried, and did not work.
    pub try_failed: bool,
    /// Whether the error is mended by a field that is folded away.
    pub is_unfolded: bool,
}

/// Why the form is shown again.
pub(super) enum Rejection {
    Refused(Error),
    TryFailed(Problem),
}

impl Fields {
    pub async fn new(reader: &Reader, rejection: Option<&Rejection>) -> Result<Self, Error> {
        let organizations = choices::organization_slugs(reader).await?;
        let mut dialects = vec![(String::new(), "None".to_owned())];
        for product in &reader.call.gate.config.products {
            dialects.push((product.name.into(), product.name.into()));
        }
        let is_unfolded = match rejection {
            Some(Rejection::TryFailed(problem)) => matches!(problem, Problem::RefusesHost(_)),
            Some(Rejection::Refused(Error::Invalid { field, .. })) => {
                !["name", "title", "upstream", "listen", "host"].contains(field)
            }
            _ => false,
        };
        Ok(Self {
            organizations,
            dialects,
            try_failed: matches!(rejection, Some(Rejection::TryFailed(_))),
            is_unfolded,
        })
    }

    /// An organization that is gone stays on offer, so that saving admits no other's accounts.
    pub fn offer_organization_of(&mut self, settings: &AppSettings) {
        let slug = text(settings, "organization");
        if !self.organizations.iter().any(|(own, _)| *own == slug) {
            self.organizations.push((slug.clone(), slug));
        }
    }
}

impl Rejection {
    /// The error, at the form's field for it.
    pub fn into_error(self) -> Error {
        match self {
            Self::Refused(Error::Invalid {
                field: "listen",
                why,
            }) => Error::invalid("port", why),
            Self::Refused(error) => error,
            Self::TryFailed(problem) => Error::invalid("upstream", problem.to_string()),
        }
    }
}

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

/// What the fields hold before anything is typed.
pub(super) fn initial_values(settings: &AppSettings) -> Vec<(&'static str, String)> {
    let mut values = Vec::new();
    for key in TEXTS {
        values.push((key, text(settings, key)));
    }
    for key in ["upstream", "allowed_origins", TIMEOUT] {
        values.push((key, text(settings, key)));
    }
    for key in HEADERS {
        values.push((key, text(settings, key)));
    }
    for (key, default) in SWITCHES {
        let is_on = settings.get(key).and_then(Value::as_bool);
        if is_on.unwrap_or(default) {
            values.push((key, "on".into()));
        }
    }
    if let Some(listener) = own_listener(settings) {
        values.push(("port", listener.port().to_string()));
    }
    values
}

/// A setting as a field shows it: a list an item a line, and a table as lines of `Name: value`.
pub(super) fn text(settings: &AppSettings, key: &str) -> String {
    settings.get(key).map(as_text).unwrap_or_default()
}

fn as_text(value: &Value) -> String {
    let rows: Vec<String> = match value {
        Value::Null => Vec::new(),
        Value::String(text) => vec![text.clone()],
        Value::Array(items) => items.iter().map(as_text).collect(),
        Value::Object(table) => table
            .iter()
            .map(|(name, value)| format!("{name}: {}", as_text(value)))
            .collect(),
        other => vec![other.to_string()],
    };
    rows.join("\n")
}

/// Every key that the form has a field for. One that was left at its default is null.
pub(super) fn submitted(call: &Call, before: &AppSettings) -> Result<AppSettings, Error> {
    let mut settings = AppSettings::new();
    for key in TEXTS {
        settings.insert(key.into(), trimmed(call, key).into());
    }
    for key in HEADERS {
        settings.insert(key.into(), headers(call, key)?);
    }
    for (key, default) in SWITCHES {
        let is_on = call.form(key).is_some();
        settings.insert(key.into(), (is_on != default).then_some(is_on).into());
    }
    let origins = lines(&field(call, "allowed_origins"));
    let origins = Some(origins).filter(|origins| !origins.is_empty());
    settings.insert("allowed_origins".into(), origins.into());
    settings.insert("upstream".into(), upstream(call).into());
    settings.insert("listen".into(), listen(call, before)?.into());
    settings.insert(TIMEOUT.into(), timeout(call)?.into());
    Ok(settings)
}

pub(super) fn trimmed(call: &Call, name: &str) -> Option<String> {
    unless_blank(call, name).map(|text| text.trim().to_owned())
}

/// People leave the scheme out, as they do in a browser.
fn upstream(call: &Call) -> Option<String> {
    let address = trimmed(call, "upstream")?;
    if address.contains("://") || address.starts_with("unix:") {
        return Some(address);
    }
    Some(format!("http://{address}"))
}

fn listen(call: &Call, before: &AppSettings) -> Result<Option<String>, Error> {
    let Some(port) = trimmed(call, "port") else {
        return Ok(None);
    };
    let is_proposed = call.form("proposed_port").as_ref() == Some(&port);
    if is_proposed && trimmed(call, "host").is_some() {
        return Ok(None);
    }
    // The API can set port 0, which the form then sends back.
    if let Some(own) = own_listener(before)
        && own.port().to_string() == port
    {
        return Ok(Some(own.to_string()));
    }
    let Ok(port @ 1..) = port.parse::<u16>() else {
        return Err(Error::invalid(
            "port",
            "A port is a number from 1 to 65535.",
        ));
    };
    let mut listener = own_listener(before).unwrap_or(call.gate.config.main_listener());
    listener.set_port(port);
    Ok(Some(listener.to_string()))
}

fn own_listener(settings: &AppSettings) -> Option<SocketAddr> {
    text(settings, "listen").parse().ok()
}

fn timeout(call: &Call) -> Result<Option<u32>, Error> {
    let seconds = trimmed(call, TIMEOUT).map(|text| text.parse()).transpose();
    seconds.map_err(|_| Error::invalid(TIMEOUT, "Give a whole number of seconds."))
}

/// A line without a value keeps the one that is stored. No message repeats a line.
fn headers(call: &Call, key: &'static str) -> Result<Value, Error> {
    let mut table = Map::new();
    for line in lines(&field(call, key)) {
        let Some((name, value)) = line.split_once(':') else {
            return Err(Error::invalid(key, "Write each line as Name: value."));
        };
        let value = Some(value.trim()).filter(|value| !value.is_empty());
        if table.insert(name.trim().into(), value.into()).is_some() {
            return Err(Error::invalid(key, "A header is set twice. Keep one."));
        }
    }
    Ok(Some(table).filter(|table| !table.is_empty()).into())
}

/// Returns the connection to the app, unless it has no upstream or the admin chose to skip the try.
pub(super) async fn try_address(
    call: &Call,
    config: &AppConfig,
) -> Result<Option<Upstream>, Rejection> {
    let Some(address) = &config.upstream else {
        return Ok(None);
    };
    if call.form("anyway").is_some() {
        return Ok(None);
    }
    let upstream = Upstream::new(address, config).map_err(|why| Error::invalid("upstream", why))?;
    let outcome = launcher::probe(call, config, &upstream).diagnose().await;
    outcome.map_err(Rejection::TryFailed)?;
    Ok(Some(upstream))
}
