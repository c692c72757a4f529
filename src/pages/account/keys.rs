//! One's own API keys. Those made here work at every app that their scopes name.

use std::collections::BTreeSet;

use askama::Template;

use crate::identity::{Error, NewKey};
use crate::model::{Access, ApiKey, Secret, app_of_scope, app_scope};
use crate::pages::confirm::{Proof, Question};
use crate::pages::form::{field, parsed};
use crate::pages::notice::{Failure, Page};
use crate::pages::shell::{Person, Shell, done};

#[derive(Template)]
#[template(path = "account/keys.html")]
struct Keys<'a> {
    shell: &'a Shell,
    keys: Vec<ApiKey>,
    /// The scopes that open apps, each with its label.
    of_apps: Vec<(String, String)>,
    /// Those that the apps' rules name, and the one for metrics.
    permissions: BTreeSet<String>,
    /// The key that was just made, and an address to try it at.
    made: Option<(Secret, String)>,
}

pub(in crate::pages) async fn show(person: Person) -> Page {
    page(&person, None, None).await
}

pub(in crate::pages) async fn act(person: Person) -> Page {
    if person.call.form("id").is_some() {
        let id = parsed(&person.call, "id")?;
        let key = person
            .call
            .identity()
            .api_keys
            .list(&person.me)
            .await?
            .into_iter()
            .find(|key| key.id == id)
            .ok_or(Error::NotFound("key"))?;
        let me = person
            .confirm(Question::loss(
                "Delete the key",
                format!("Whatever uses “{}” will stop working at once.", key.name),
                Proof::UnlessAtPortal,
            ))
            .await?;
        person.call.identity().api_keys.delete(&me, id).await?;
        return Ok(done("/_doorward/account/keys", "removed"));
    }
    match create(&person).await {
        Ok(made) => page(&person, None, Some(made)).await,
        Err(Failure::Core(error)) => page(&person, Some(error), None).await,
        Err(detour) => Err(detour),
    }
}

async fn create(person: &Person) -> Result<(ApiKey, Secret), Failure> {
    let call = &person.call;
    let mut scopes: Vec<_> = call
        .form_fields()
        .filter(|(name, _)| name == "scope")
        .map(|(_, scope)| scope)
        .collect();
    match scopes.iter().any(String::is_empty) {
        true => scopes.clear(),
        false if scopes.is_empty() => {
            return Err(Error::invalid("scopes", "Choose what the key may do.").into());
        }
        false => {}
    }
    let days = (!field(call, "expires_in_days").is_empty())
        .then(|| parsed(call, "expires_in_days"))
        .transpose()?;
    let me = person.confirm(Question::change("Create the key")).await?;
    let new = NewKey {
        name: field(call, "name"),
        description: None,
        scopes,
        days,
        app: None,
    };
    Ok(call
        .identity()
        .api_keys
        .add(&me, new, &call.apps_open_to(&me))
        .await?)
}

async fn page(person: &Person, error: Option<Error>, made: Option<(ApiKey, Secret)>) -> Page {
    let shell = &person
        .shell(error)
        .starting_with([("expires_in_days", "90")]);
    let (apps, role) = (
        person.call.gate.apps_open_to(person.me.caller()),
        person.me.account().role,
    );
    let choices = |name: &str| {
        [(Access::Read, "Read"), (Access::Write, "Write to")]
            .map(|(access, verb)| (app_scope(name, access), format!("{verb} {name}")))
    };
    let named = apps
        .iter()
        .flat_map(|app| app.rules())
        .filter_map(|rule| rule.permission.clone())
        .chain(["metrics:read".into()]);
    let made = made.map(|(key, text)| {
        let app = apps
            .iter()
            .find(|app| {
                key.scopes
                    .iter()
                    .any(|scope| app_of_scope(scope) == Some(app.name()))
            })
            .or(apps.first());
        (
            text,
            app.map_or_else(|| person.call.absolute("/"), |app| shell.address_of(app)),
        )
    });
    let keys = person.call.identity().api_keys.list(&person.me).await?;
    shell.show(&Keys {
        shell,
        keys,
        of_apps: apps.iter().flat_map(|app| choices(app.name())).collect(),
        permissions: named.filter(|name| role.holds(name)).collect(),
        made,
    })
}
