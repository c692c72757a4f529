//! The form that shows one account, or invites a new one.

use askama::Template;

use super::choices::{self, Choices};
use super::guards::Reader;
use crate::identity::Error;
use crate::model::{Account, Link, Provider, Role, Timestamp};

use crate::pages::notice::Page;
use crate::pages::shell::Shell;

/// How many of the organization's groups an invitation offers. Others can be typed.
const MOST_GROUPS_OFFERED: usize = 40;

/// Without an account, the form that invites one.
#[derive(Template)]
#[template(path = "admin/user.html")]
struct User<'a> {
    shell: &'a Shell,
    account: Option<&'a Account>,
    is_locked: bool,
    /// Why a directory has suspended it.
    suspension: Option<String>,
    /// Whether it is another account, below the admin's rank.
    may_manage: bool,
    roles: Choices,
    organizations: Choices,
    apps: Choices,
    /// The groups that an invitation offers.
    groups: Vec<String>,
    links: Vec<(Link, Provider)>,
    /// The apps whose own users this admin may link to the account.
    backends: Vec<String>,
}

pub(super) async fn show(reader: &Reader, account: Option<&Account>, error: Option<Error>) -> Page {
    let identity = reader.call.identity();
    let own_account = reader.me.account();
    let blank = Account {
        organization: own_account.organization,
        ..Account::new("", identity.now())
    };
    let shown = account.unwrap_or(&blank);

    let mut organizations = choices::organizations(reader).await?;
    if reader.admin.is_super() {
        organizations.push((String::new(), "None: opens no app".into()));
    }
    let apps = app_choices(reader, shown);
    let values = initial_values(shown.clone(), &organizations);
    let shell = &reader.shell(error).starting_with(values);
    let locked = identity.lockout.locked_accounts().await?;
    let suspension = identity.accounts.suspension(shown).await?;
    let links = identity.links.list_for(&reader.admin, shown).await?;
    let held_role = account.map_or(Role::Viewer, |account| account.role);
    let groups = match account {
        Some(_) => Vec::new(),
        None => offered_groups(reader).await?,
    };
    shell.show(&User {
        shell,
        account,
        is_locked: locked.contains(&shown.id),
        suspension,
        may_manage: shown.id != own_account.id && reader.admin.outranks(shown.role),
        roles: choices::roles(reader, held_role),
        organizations,
        apps,
        groups,
        links,
        backends: linkable_backends(reader),
    })
}

async fn offered_groups(reader: &Reader) -> Result<Vec<String>, Error> {
    let Some(organization) = reader.me.account().organization else {
        return Ok(Vec::new());
    };
    let identity = reader.call.identity();
    let groups = identity.groups.list(&reader.admin, organization).await?;
    let offered = groups.into_iter().take(MOST_GROUPS_OFFERED);
    Ok(offered.map(|group| group.name).collect())
}

fn initial_values(account: Account, organizations: &Choices) -> [(&'static str, String); 8] {
    let end_date = account.expires_at.map(Timestamp::date);
    let organization = account
        .organization
        .map(|id| id.to_string())
        .filter(|id| organizations.iter().any(|(offered, _)| offered == id));
    [
        ("username", account.username),
        ("email", account.email.unwrap_or_default()),
        ("full_name", account.full_name.unwrap_or_default()),
        ("role", account.role.to_string()),
        ("organization", organization.unwrap_or_default()),
        ("groups", account.groups.join("\n")),
        ("confined_to", account.confined_to.unwrap_or_default()),
        ("expires_at", end_date.unwrap_or_default()),
    ]
}

/// The apps that the account can be confined to. Its present one is always offered, so that saving
/// the form does not widen its access.
fn app_choices(reader: &Reader, account: &Account) -> Choices {
    let mut names: Vec<_> = reader
        .call
        .gate
        .apps
        .read()
        .protected()
        .filter(|app| app.is_managed_by(&reader.admin))
        .map(|app| app.name().to_owned())
        .collect();
    if let Some(present) = &account.confined_to
        && !names.contains(present)
    {
        names.push(present.clone());
    }

    let mut choices = vec![(String::new(), "All apps of its organization".into())];
    for name in names {
        let label = format!("Only {name}");
        choices.push((name, label));
    }
    choices
}

fn linkable_backends(reader: &Reader) -> Vec<String> {
    if !reader.admin.is_super() {
        return Vec::new();
    }
    let apps = reader.call.gate.apps.read();
    apps.protected()
        .filter(|app| app.backend.is_some())
        .map(|app| app.name().to_owned())
        .collect()
}
