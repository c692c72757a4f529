//! A person's own API keys. Those made here work at every app that their scopes name.

use std::collections::BTreeSet;
use std::sync::Arc;

use askama::Template;

use crate::gate::{App, Call};
use crate::identity::{Error, NewKey};
use crate::model::{Access, ApiKey, Secret, app_of_scope, app_scope};
use crate::pages::confirm::{Proof, Question};
use crate::pages::form::{field, parsed, parsed_unless_empty};
use crate::pages::notice::{Failure, Page};
use crate::pages::paths::KEYS;
use crate::pages::shell::{Person, Shell, done};

#[derive(Template)]
#[template(path = "account/keys.html")]
struct Keys<'a> {
    shell: &'a Shell,
    keys: Vec<ApiKey>,
    /// The scopes that open apps, each with its label.
    app_scopes: Vec<(String, String)>,
    /// The permissions that the apps' rules name, and the one for metrics.
    permissions: BTreeSet<String>,
    /// The key that was just made, and an address to try it at.
    made: Option<(Secret, String)>,
}

pub(super) async fn show(person: Person) -> Page {
    page(&person, None, None).await
}

pub(super) async fn submit(person: Person) -> Page {
    if person.call.form("id").is_some() {
        return delete(&person).await;
    }
    match create(&person).await {
        Ok(made) => page(&person, None, Some(made)).await,
        Err(Failure::Core(error)) => page(&person, Some(error), None).await,
        Err(detour) => Err(detour),
    }
}

async fn delete(person: &Person) -> Page {
    let api_keys = &person.call.identity().api_keys;
    let id = parsed(&person.call, "id")?;
    let keys = api_keys.list(&person.me).await?;
    let key = keys
        .iter()
        .find(|key| key.id == id)
        .ok_or(Error::NotFound("key"))?;

    let warning = format!("Whatever uses “{}” will stop working at once.", key.name);
    let question = Question::loss("Delete the key", warning, Proof::UnlessAtPortal);
    let me = person.confirm(question).await?;
    api_keys.delete(&me, id).await?;
    Ok(done(KEYS, "removed"))
}

async fn create(person: &Person) -> Result<(ApiKey, Secret), Failure> {
    let call = &person.call;
    let scopes = chosen_scopes(call)?;
    let days = parsed_unless_empty(call, "expires_in_days")?;
    let me = person.confirm(Question::change("Create the key")).await?;
    let new = NewKey {
        name: field(call, "name"),
        description: None,
        scopes,
        days,
        app: None,
    };
    let open_apps = call.apps_open_to(&me);
    let made = call.identity().api_keys.add(&me, new, &open_apps).await?;
    Ok(made)
}

/// The box for "everything" has an empty value, and makes a key without scopes.
fn chosen_scopes(call: &Call) -> Result<Vec<String>, Error> {
    let scopes: Vec<_> = call
        .form_fields()
        .filter(|(name, _)| name == "scope")
        .map(|(_, scope)| scope)
        .collect();
    if scopes.is_empty() {
        return Err(Error::invalid("scopes", "Choose what the key may do."));
    }
    if scopes.iter().any(String::is_empty) {
        return Ok(Vec::new());
    }
    Ok(scopes)
}

async fn page(person: &Person, error: Option<Error>, made: Option<(ApiKey, Secret)>) -> Page {
    let shell = &person
        .shell(error)
        .starting_with([("expires_in_days", "90")]);
    let apps = person.call.gate.apps_open_to(person.me.caller());
    let made = made.map(|(key, secret)| (secret, example_address(shell, &apps, &key)));
    let keys = person.call.identity().api_keys.list(&person.me).await?;
    shell.show(&Keys {
        shell,
        keys,
        app_scopes: app_scopes(&apps),
        permissions: permissions(person, &apps),
        made,
    })
}

fn app_scopes(apps: &[Arc<App>]) -> Vec<(String, String)> {
    let mut choices = Vec::new();
    for app in apps {
        let name = app.name();
        choices.push((app_scope(name, Access::Read), format!("Read {name}")));
        choices.push((app_scope(name, Access::Write), format!("Write to {name}")));
    }
    choices
}

fn permissions(person: &Person, apps: &[Arc<App>]) -> BTreeSet<String> {
    let role = person.me.account().role;
    apps.iter()
        .flat_map(|app| app.rules())
        .filter_map(|rule| rule.permission.clone())
        .chain(["metrics:read".into()])
        .filter(|name| role.holds(name))
        .collect()
}

/// The address of an app that the key's scopes name, or else of the first app.
fn example_address(shell: &Shell, apps: &[Arc<App>], key: &ApiKey) -> String {
    let named = apps.iter().find(|app| {
        key.scopes
            .iter()
            .any(|scope| app_of_scope(scope) == Some(app.name()))
    });
    match named.or(apps.first()) {
        Some(app) => shell.address_of(app),
        None => shell.call.absolute("/"),
    }
}
