//! Adding, changing, moving and removing the rules of a stored app.
//!
//! A rule is named by its place, counted from 1. Each link and form also carries a digest of the
//! rules that its page showed, so that a stale page or a repeated click never hits another rule.

use askama::Template;
use serde_json::{Map, Value};

use super::settings::{text, trimmed};
use crate::config::AppSettings;
use crate::gate::{AppEntry, Call};
use crate::identity::Error;
use crate::model::{Digest, Role};
use crate::pages::admin::choices::{self, Choices};
use crate::pages::admin::guards::{Reader, Writer};
use crate::pages::form::{field, lines};
use crate::pages::notice::Page;
use crate::pages::paths::APPS;
use crate::pages::shell::{Shell, done};

pub(super) const DECLARED: Error =
    Error::Conflict("This app comes from the server’s settings. Change it there.");

const TEXTS: [&str; 4] = ["path", "allow", "min_role", "permission"];
/// Their items may hold spaces and commas, so each has a line.
const NAMES: [&str; 2] = ["users", "groups"];
const WORDS: [&str; 2] = ["methods", "networks"];

#[derive(Template)]
#[template(path = "admin/apps/rule.html")]
struct RulePage<'a> {
    shell: &'a Shell,
    name: &'a str,
    /// `None` for a new rule.
    place: Option<usize>,
    digest: String,
    audiences: Choices,
    roles: Choices,
}

pub(super) fn of(settings: &AppSettings) -> Vec<Value> {
    let rules = settings.get("rules").and_then(Value::as_array);
    rules.cloned().unwrap_or_default()
}

pub(super) fn digest(settings: &AppSettings) -> String {
    let rules = Value::from(of(settings));
    Digest::of(rules.to_string()).to_hex()
}

pub(super) async fn show(reader: Reader) -> Page {
    let entry = stored_entry(&reader).await?;
    let index = chosen_index(&reader.call, &entry)?;
    page(&reader, &entry, index, None)
}

pub(super) async fn submit(writer: Writer) -> Page {
    let reader = &writer.reader;
    let call = writer.call();
    let entry = stored_entry(reader).await?;
    require_current(call, &entry)?;
    let index = chosen_index(call, &entry)?;
    let mut rules = of(&entry.settings);
    let last = rules.len().saturating_sub(1);
    let action = field(call, "do");
    match (action.as_str(), index) {
        ("up", Some(index)) => rules.swap(index, index.saturating_sub(1)),
        ("down", Some(index)) => rules.swap(index, last.min(index + 1)),
        ("remove", Some(index)) => drop(rules.remove(index)),
        ("save", Some(index)) => rules[index] = submitted(call),
        ("save", None) => rules.push(submitted(call)),
        _ => return Err(Error::NotFound("rule").into()),
    }
    let admin = if action == "remove" {
        let warning = "What it matched falls to the next rule that matches, which may admit more.";
        writer
            .confirm_loss("Remove the rule", warning.into())
            .await?
    } else {
        writer.confirm_change("Save the rules").await?
    };
    let changes = AppSettings::from_iter([("rules".to_owned(), rules.into())]);
    let visit = Some(&*call.visit);
    let gate = &call.gate;
    match gate.change_app(&admin, visit, &entry.name, changes).await {
        Ok(_) => Ok(done(&format!("{APPS}/{}", entry.name), "saved")),
        Err(error) if action == "save" => page(reader, &entry, index, Some(error)),
        Err(error) => Err(error.into()),
    }
}

async fn stored_entry(reader: &Reader) -> Result<AppEntry, Error> {
    let call = &reader.call;
    let entry = call.gate.app_entry(&reader.admin, &call.parameter).await?;
    if !entry.is_stored {
        return Err(DECLARED);
    }
    Ok(entry)
}

fn require_current(call: &Call, entry: &AppEntry) -> Result<(), Error> {
    if call.query("seen") != Some(digest(&entry.settings)) {
        return Err(Error::Conflict(
            "The rules have changed since that page was shown. Open the app’s page again.",
        ));
    }
    Ok(())
}

fn chosen_index(call: &Call, entry: &AppEntry) -> Result<Option<usize>, Error> {
    let Some(place) = call.query("rule") else {
        return Ok(None);
    };
    require_current(call, entry)?;
    let count = of(&entry.settings).len();
    match place.parse::<usize>() {
        Ok(place) if (1..=count).contains(&place) => Ok(Some(place - 1)),
        _ => Err(Error::NotFound("rule")),
    }
}

fn submitted(call: &Call) -> Value {
    let mut rule = Map::new();
    for key in TEXTS {
        rule.insert(key.into(), trimmed(call, key).into());
    }
    for key in NAMES {
        rule.insert(key.into(), lines(&field(call, key)).into());
    }
    for key in WORDS {
        let typed = field(call, key).replace(',', " ");
        rule.insert(key.into(), typed.split_whitespace().collect());
    }
    if call.form("two_factor").is_some() {
        rule.insert("two_factor".into(), true.into());
    }
    rule.retain(|_, value| !value.is_null() && !value.as_array().is_some_and(Vec::is_empty));
    rule.into()
}

fn initial_values(rule: &Map<String, Value>) -> Vec<(&'static str, String)> {
    let mut values = Vec::new();
    for key in TEXTS.into_iter().chain(NAMES) {
        values.push((key, text(rule, key)));
    }
    for key in WORDS {
        values.push((key, text(rule, key).replace('\n', ", ")));
    }
    if text(rule, "two_factor") == "true" {
        values.push(("two_factor", "on".into()));
    }
    values
}

fn page(reader: &Reader, entry: &AppEntry, index: Option<usize>, error: Option<Error>) -> Page {
    let rules = of(&entry.settings);
    let rule = index.and_then(|index| rules[index].as_object());
    let values = rule.map(initial_values).unwrap_or_default();
    let audiences = [
        ("signed-in", "People who are signed in"),
        ("anyone", "Anyone, without signing in"),
        ("nobody", "Nobody"),
    ];
    let audiences = audiences.map(|(value, label)| (value.to_owned(), label.to_owned()));
    let mut roles = choices::roles(reader, Role::Viewer);
    roles.insert(0, (String::new(), "Any".into()));
    let shell = &reader.shell(error).starting_with(values);
    shell.show(&RulePage {
        shell,
        name: &entry.name,
        place: index.map(|index| index + 1),
        digest: digest(&entry.settings),
        audiences: audiences.into(),
        roles,
    })
}
