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
    /// The values and labels of the choice of an app.
    apps: Vec<(String, String)>,
    made: Option<Made>,
}

/// The key that was just made.
struct Made {
    secret: Secret,
    /// Where to try it.
    address: String,
    is_app_password: bool,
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
    let (new, action) = if asks_for_app_password(call) {
        (app_password(call)?, "Create the password")
    } else {
        (key_for_script(call)?, "Create the key")
    };
    let me = person.confirm(Question::change(action)).await?;
    let open_apps = call.apps_open_to(&me);
    let made = call.identity().api_keys.add(&me, new, &open_apps).await?;
    Ok(made)
}

fn asks_for_app_password(call: &Call) -> bool {
    call.form("device").is_some()
}

/// It reads and writes one app, and lasts until it is deleted.
fn app_password(call: &Call) -> Result<NewKey, Error> {
    let name = field(call, "device");
    if name.trim().is_empty() {
        return Err(Error::invalid("device", "Say which device it is for."));
    }
    let app = field(call, "app");
    Ok(NewKey {
        name,
        description: None,
        scopes: vec![
            app_scope(&app, Access::Read),
            app_scope(&app, Access::Write),
        ],
        days: None,
        app: None,
    })
}

fn key_for_script(call: &Call) -> Result<NewKey, Error> {
    let scopes = chosen_scopes(call)?;
    let days = parsed_unless_empty(call, "expires_in_days")?;
    Ok(NewKey {
        name: field(call, "name"),
        description: None,
        scopes,
        days,
        app: None,
    })
}

/// The box for "everything" has an empty value, and makes a key without scopes.
fn chosen_scopes(call: &Call) -> Result<Vec<String>, Error> {
    let mut scopes: Vec<_> = call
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
    // Hardly any client can work with a key that writes and cannot read.
    let apps = scopes.iter().filter_map(|scope| app_of_scope(scope));
    let read_scopes: Vec<_> = apps.map(|app| app_scope(app, Access::Read)).collect();
    scopes.extend(read_scopes);
    scopes.sort();
    scopes.dedup();
    Ok(scopes)
}

async fn page(person: &Person, error: Option<Error>, made: Option<(ApiKey, Secret)>) -> Page {
    let shell = &person
        .shell(error)
        .starting_with([("expires_in_days", "90")]);
    let apps = person.call.gate.apps_open_to(person.me.caller());
    let made = made.map(|(key, secret)| Made {
        secret,
        address: example_address(shell, &apps, &key),
        is_app_password: asks_for_app_password(&person.call),
    });
    let keys = person.call.identity().api_keys.list(&person.me).await?;
    shell.show(&Keys {
        shell,
        keys,
        app_scopes: app_scopes(&apps),
        permissions: permissions(person, &apps),
        apps: app_choices(&apps),
        made,
    })
}

fn app_choices(apps: &[Arc<App>]) -> Vec<(String, String)> {
    let names = apps.iter().map(|app| app.name().to_owned());
    names.map(|name| (name.clone(), name)).collect()
}

fn app_scopes(apps: &[Arc<App>]) -> Vec<(String, String)> {
    let mut choices = Vec::new();
    for app in apps {
        let name = app.name();
        choices.push((app_scope(name, Access::Read), format!("Read {name}")));
        choices.push((
            app_scope(name, Access::Write),
            format!("Read and write {name}"),
        ));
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
