//! Which apps one person may open.

use std::sync::Arc;

use askama::Template;

use super::rows::{self, Columns, PERSON_COLUMNS, Row};
use crate::gate::App;
use crate::identity::Error;
use crate::model::{Account, TickSubject, Ticks};
use crate::pages::admin::guards::{Reader, Writer};
use crate::pages::notice::Page;
use crate::pages::shell::{Shell, done};

#[derive(Template)]
#[template(path = "admin/access/person.html")]
struct PersonAccess<'a> {
    shell: &'a Shell,
    account: &'a Account,
    apps: Vec<Row>,
    columns: Columns,
    may_change: bool,
}

pub(super) async fn show(reader: Reader) -> Page {
    page(&reader, None).await
}

pub(super) async fn save(writer: Writer) -> Page {
    let call = writer.call();
    let subject = TickSubject::Account(writer.reader.id()?);
    let apps: Vec<Arc<App>> = call.gate.apps.read().protected().cloned().collect();
    let mut changes = Vec::new();
    for (name, level) in rows::changed(call)? {
        let app = apps.iter().find(|app| app.name() == name);
        let app = app.ok_or(Error::NotFound("app"))?;
        changes.push((&app.config, (subject.clone(), level)));
    }
    let admin = writer.confirm_change("Save").await?;
    let ticks = &call.identity().ticks;
    match ticks.set_at_several(&admin, changes).await {
        Ok(()) => Ok(done(call.visit.path(), "saved")),
        Err(error) => page(&writer.reader, Some(error)).await,
    }
}

async fn page(reader: &Reader, error: Option<Error>) -> Page {
    let admin = &reader.admin;
    let identity = reader.call.identity();
    let account = identity.accounts.get(admin, reader.id()?).await?;
    let may_change = account.id == reader.me.account().id || admin.outranks(account.role);
    let ticks = identity.ticks.concerning(admin, &account).await?;
    let own_subject = TickSubject::Account(account.id);
    let (own, inherited) = ticks
        .into_iter()
        .partition(|tick| tick.subject == own_subject);
    let own = Ticks::resolve(own);
    let inherited = Ticks::resolve(inherited);

    let mut apps = Vec::new();
    for app in possible_apps(reader, &account).await? {
        apps.push(Row {
            key: app.name().into(),
            label: app.title().into(),
            note: without_a_tick(&inherited, app.name()),
            level: own.deciding(app.name()).map(|tick| tick.level),
            is_fixed: !may_change,
        });
    }
    let shell = &reader.shell(error);
    shell.show(&PersonAccess {
        shell,
        account: &account,
        apps,
        columns: PERSON_COLUMNS,
        may_change,
    })
}

/// The apps that a tick could open to the account.
async fn possible_apps(reader: &Reader, account: &Account) -> Result<Vec<Arc<App>>, Error> {
    let accounts = &reader.call.identity().accounts;
    let caller = accounts
        .simulate_sign_in(&reader.admin, &account.username, "")
        .await?;
    let apps = reader.call.gate.apps.read();
    let possible = apps
        .protected()
        .filter(|app| app.could_have_member(&caller));
    Ok(possible.cloned().collect())
}

fn without_a_tick(inherited: &Ticks, app: &str) -> String {
    let may = rows::in_words(inherited.level(app));
    match inherited.deciding(app).map(|tick| &tick.subject) {
        Some(TickSubject::Group(name)) => format!("With no tick: {may}, as one of {name}"),
        _ => format!("With no tick: {may}"),
    }
}
