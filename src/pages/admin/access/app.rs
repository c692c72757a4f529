//! Who may open one app: everyone, or the ticked people and groups.

use std::sync::Arc;

use askama::Template;

use super::rows::{self, Columns, GROUP_COLUMNS, PERSON_COLUMNS, Row};
use crate::gate::App;
use crate::identity::{AccountFilter, AppTicks, Error, TickChange};
use crate::model::{Account, Paged, TickLevel, TickSubject};
use crate::pages::admin::guards::{Reader, Writer};
use crate::pages::notice::Page;
use crate::pages::shell::{Shell, done, paging};

/// How many groups without a tick are offered. The search finds the others.
const MOST_GROUPS_OFFERED: usize = 50;

const EVERYONE_CHOICES: Columns = &[
    ("open", "Everyone may open it"),
    (
        "read",
        "Everyone may read, and only those ticked may do more",
    ),
    ("none", "Only the ticked people and groups may open it"),
];

#[derive(Template)]
#[template(path = "admin/access/app.html")]
struct AppAccess<'a> {
    shell: &'a Shell,
    app: &'a App,
    everyone: Row,
    everyone_choices: Columns,
    groups: Vec<Row>,
    group_columns: Columns,
    people: Vec<Row>,
    person_columns: Columns,
    /// The page of accounts that is offered beside those who have a tick.
    accounts: Paged<Account>,
    /// Whether the app's own sign-in is switched off, so that it asks nobody who they are.
    is_switched_off: bool,
}

pub(super) async fn show(reader: Reader) -> Page {
    page(&reader, None).await
}

pub(super) async fn save(writer: Writer) -> Page {
    let call = writer.call();
    let app = app_in_path(&writer.reader)?;
    let changes = changes(&writer)?;
    let admin = writer.confirm_change("Save").await?;
    let ticks = &call.identity().ticks;
    match ticks.set(&admin, &app.config, changes).await {
        Ok(()) => Ok(done(call.visit.path(), "saved")),
        Err(error) => page(&writer.reader, Some(error)).await,
    }
}

fn app_in_path(reader: &Reader) -> Result<Arc<App>, Error> {
    let apps = reader.call.gate.apps.read();
    let app = apps
        .protected()
        .find(|app| app.name() == reader.call.parameter);
    app.cloned().ok_or(Error::NotFound("app"))
}

fn changes(writer: &Writer) -> Result<Vec<TickChange>, Error> {
    let mut changes = Vec::new();
    for (key, level) in rows::changed(writer.call())? {
        let subject = parse_subject(&key).ok_or(Error::NotFound("person or group"))?;
        changes.push((subject, level));
    }
    Ok(changes)
}

fn parse_subject(key: &str) -> Option<TickSubject> {
    if let Some(name) = key.strip_prefix("group:") {
        return Some(TickSubject::Group(name.into()));
    }
    if let Some(id) = key.strip_prefix("account:") {
        return id.parse().ok().map(TickSubject::Account);
    }
    (key == "everyone").then_some(TickSubject::Everyone)
}

async fn page(reader: &Reader, error: Option<Error>) -> Page {
    let call = &reader.call;
    let identity = call.identity();
    let app = app_in_path(reader)?;
    let ticks = identity.ticks.at(&reader.admin, &app.config).await?;
    let search = call.query("search").unwrap_or_default().trim().to_owned();
    let filter = AccountFilter {
        search: Some(search.clone()).filter(|text| !text.is_empty()),
        organization: Some(ticks.organization),
    };
    let accounts = identity
        .accounts
        .list(&reader.admin, filter, paging(call))
        .await?;
    let groups = group_rows(reader, &ticks, &search).await?;
    let is_switched_off = call.gate.is_open(&app, false).await?;

    let shell = &reader.shell(error).starting_with([("search", search)]);
    shell.show(&AppAccess {
        shell,
        app: &app,
        everyone: Row {
            key: "everyone".into(),
            label: "Everyone".into(),
            note: String::new(),
            level: Some(ticks.everyone),
            is_fixed: false,
        },
        everyone_choices: EVERYONE_CHOICES,
        groups,
        group_columns: GROUP_COLUMNS,
        people: person_rows(reader, &app, &ticks, &accounts.items),
        person_columns: PERSON_COLUMNS,
        accounts,
        is_switched_off,
    })
}

/// The groups that have a tick, then those that the search finds.
async fn group_rows(reader: &Reader, ticks: &AppTicks, search: &str) -> Result<Vec<Row>, Error> {
    let groups = &reader.call.identity().groups;
    let search = search.to_lowercase();
    let mut ticked = Vec::new();
    let mut offered = Vec::new();
    for group in groups.list(&reader.admin, ticks.organization).await? {
        let tick = ticks.groups.iter().find(|(name, _)| *name == group.name);
        let is_found = group.name.to_lowercase().contains(&search);
        let row = Row {
            key: format!("group:{}", group.name),
            label: group.name,
            note: super::groups::count_of_members(&group.members),
            level: tick.map(|(_, level)| *level),
            is_fixed: false,
        };
        if tick.is_some() {
            ticked.push(row);
        } else if is_found && offered.len() < MOST_GROUPS_OFFERED {
            offered.push(row);
        }
    }
    ticked.extend(offered);
    Ok(ticked)
}

/// The people who have a tick, then the others among `offered`.
fn person_rows(reader: &Reader, app: &App, ticks: &AppTicks, offered: &[Account]) -> Vec<Row> {
    let mut rows = Vec::new();
    for (account, level) in &ticks.people {
        rows.push(person_row(reader, account, Some(*level)));
    }
    for account in offered {
        let is_ticked = ticks.people.iter().any(|(it, _)| it.id == account.id);
        if !is_ticked && !account.confined_away_from(app.name()) {
            rows.push(person_row(reader, account, None));
        }
    }
    rows
}

fn person_row(reader: &Reader, account: &Account, level: Option<TickLevel>) -> Row {
    let is_self = account.id == reader.me.account().id;
    Row {
        key: format!("account:{}", account.id),
        label: account.username.clone(),
        note: if is_self {
            "You".into()
        } else {
            account.full_name.clone().unwrap_or_default()
        },
        level,
        is_fixed: !is_self && !reader.admin.outranks(account.role),
    }
}
