//! Finding, inviting and changing users.

use askama::Template;
use uuid::Uuid;

use super::{Choices, Reader, Writer};
use crate::identity::{AccountFilter, Admin, Changes, Error, NewAccount, Profile};
use crate::model::{Account, Paged, Role};
use crate::pages::confirm::{Proof, Question};
use crate::pages::form::{field, parsed};
use crate::pages::notice::{Failure, Page};
use crate::pages::shell::{Shell, done, in_words, paging};

#[derive(Template)]
#[template(path = "admin/users.html")]
struct Users<'a> {
    shell: &'a Shell,
    users: Paged<Account>,
    locked: Vec<Uuid>,
}

/// Without an account, the form that invites one.
#[derive(Template)]
#[template(path = "admin/user.html")]
struct User<'a> {
    shell: &'a Shell,
    account: Option<&'a Account>,
    is_locked: bool,
    /// Whether it is another account, below the admin's rank.
    is_subject: bool,
    roles: Choices,
    organizations: Choices,
    apps: Choices,
    /// The apps whose own users this admin may link to the account.
    backends: Vec<String>,
}

#[derive(Template)]
#[template(path = "admin/link.html")]
struct PasswordLink<'a> {
    shell: &'a Shell,
    account: &'a Account,
    link: String,
    was_mailed: bool,
}

pub(super) async fn list(reader: Reader) -> Page {
    let (identity, search) = (
        reader.call.identity(),
        reader.call.query("search").unwrap_or_default(),
    );
    let filter = AccountFilter {
        search: Some(search.clone()).filter(|search| !search.trim().is_empty()),
        organization: None,
    };
    let (users, shell) = (
        identity
            .accounts
            .list(&reader.admin, filter, paging(&reader.call))
            .await?,
        &reader.shell(None).starting_with([("search", search)]),
    );
    shell.show(&Users {
        shell,
        users,
        locked: identity.lockout.locked_accounts().await?,
    })
}

pub(super) async fn show_invitation(reader: Reader) -> Page {
    form(&reader, None, None).await
}

pub(super) async fn invite(writer: Writer) -> Page {
    let (reader, call) = (&writer.0, &writer.0.call);
    let admin = writer.confirmed(Question::change("Invite")).await?;
    let invited = async {
        let filled = |name| Some(field(call, name)).filter(|text| !text.trim().is_empty());
        let new = NewAccount {
            email: filled("email"),
            full_name: filled("full_name"),
            role: parsed(call, "role")?,
            organization: organization(reader)?,
            groups: groups(reader),
            confined_to: filled("confined_to"),
            ..NewAccount::new(field(call, "username"), None)
        };
        call.identity().reset_links.invite(&admin, new).await
    };
    match invited.await {
        Ok((account, link, was_mailed)) => link_page(reader, &account, link.expose(), was_mailed),
        Err(error) => form(reader, None, Some(error)).await,
    }
}

pub(super) async fn show(reader: Reader) -> Page {
    form(
        &reader,
        Some(
            &reader
                .call
                .identity()
                .accounts
                .get(&reader.admin, reader.id()?)
                .await?,
        ),
        None,
    )
    .await
}

pub(super) async fn act(writer: Writer) -> Page {
    let account = writer
        .0
        .call
        .identity()
        .accounts
        .get(&writer.0.admin, writer.0.id()?)
        .await?;
    match change(&writer, &account).await {
        Err(Failure::Core(error)) => form(&writer.0, Some(&account), Some(error)).await,
        other => other,
    }
}

async fn change(writer: &Writer, account: &Account) -> Page {
    let (call, id, name) = (&writer.0.call, account.id, &account.username);
    let (identity, here) = (call.identity(), call.visit.path());
    let loss = |action, warning: String| {
        writer.confirmed(Question::loss(action, warning, Proof::UnlessAtPortal))
    };
    let disabled = |disabled| Changes {
        disabled: Some(disabled),
        ..Changes::default()
    };
    match field(call, "do").as_str() {
        "save" => save(writer, account).await?,
        "enable" => drop(
            identity
                .accounts
                .change(
                    &writer.confirmed(Question::change("Enable")).await?,
                    id,
                    disabled(false),
                )
                .await?,
        ),
        "disable" => {
            let admin = loss(
                "Disable",
                format!("{name} will be signed out, and cannot sign in or use a key until you enable the account."),
            )
            .await?;
            drop(identity.accounts.change(&admin, id, disabled(true)).await?);
        }
        "unlock" => {
            return Ok(identity
                .accounts
                .unlock(&writer.confirmed(Question::change("Unlock")).await?, id)
                .await
                .map(|()| done(here, "unlocked"))?);
        }
        "link-backend" => return link_backend(writer, account).await,
        "reset-link" => {
            let link = identity
                .reset_links
                .make(
                    &writer.confirmed(Question::change("Make a link")).await?,
                    id,
                )
                .await?;
            return link_page(&writer.0, account, link.expose(), false);
        }
        "reset-mfa" => {
            let admin = loss(
                "Reset second factor",
                format!("{name} loses their authenticator, passkeys and backup codes, and is signed out."),
            )
            .await?;
            identity.accounts.reset_second_factor(&admin, id).await?;
        }
        "end-sessions" => {
            identity
                .accounts
                .end_sessions_of(
                    &loss(
                        "End sessions",
                        format!("{name} will have to sign in again on every device, and loses all API keys."),
                    )
                    .await?,
                    id,
                )
                .await?;
            return Ok(done(here, "ended"));
        }
        "delete" => {
            identity
                .accounts
                .delete(
                    &loss(
                        "Delete",
                        format!("The account {name} goes for good, with its keys and passkeys."),
                    )
                    .await?,
                    id,
                )
                .await?;
            return Ok(done("/_doorward/admin", "removed"));
        }
        _ => return Err(Error::NotFound("action").into()),
    }
    Ok(done(here, "saved"))
}

async fn save(writer: &Writer, account: &Account) -> Result<(), Failure> {
    let reader = &writer.0;
    let call = &reader.call;
    // Sending the same address again would mark it as verified.
    let email = call
        .form("email")
        .filter(|email| *email != account.email.clone().unwrap_or_default());
    let role = parsed(call, "role")?;
    let organization = organization(reader)?;

    let changes_own_email = email.is_some() && account.id == reader.me.account().id;
    let proof = if changes_own_email {
        Proof::Always
    } else {
        Proof::UnlessAtPortal
    };
    let me = reader
        .confirm(Question {
            proof,
            ..Question::change("Save")
        })
        .await?;
    let admin = Admin::new(me.clone(), None)?;
    let changes = Changes {
        profile: Profile {
            username: call.form("username"),
            full_name: call.form("full_name"),
            language: None,
        },
        email,
        role: Some(role),
        disabled: None,
        organization: Some(organization),
        groups: Some(groups(reader)),
        confined_to: call.form("confined_to"),
        confirmed: changes_own_email.then_some(me),
    };
    call.identity()
        .accounts
        .change(&admin, account.id, changes)
        .await?;
    Ok(())
}

async fn link_backend(writer: &Writer, account: &Account) -> Page {
    let call = &writer.0.call;
    let app = field(call, "app");
    let backend = call
        .gate
        .apps
        .read()
        .named(&app)
        .and_then(|app| app.backend.clone());
    let backend = backend.ok_or(Error::NotFound("app with a backend"))?;
    let warning = format!(
        "{} becomes the user of that name in {app}, with all that this user owns there.",
        account.username
    );
    let admin = writer
        .confirmed(Question::loss(
            "Link the user",
            warning,
            Proof::UnlessAtPortal,
        ))
        .await?;
    call.identity()
        .backends
        .link(&admin, &backend, account.id)
        .await?;
    Ok(done(call.visit.path(), "linked"))
}

fn linkable_backends(reader: &Reader) -> Vec<String> {
    let apps = reader.call.gate.apps.read();
    let linkable = apps
        .protected()
        .filter(|app| app.backend.is_some() && reader.admin.is_super());
    linkable.map(|app| app.name().to_owned()).collect()
}

async fn form(reader: &Reader, account: Option<&Account>, error: Option<Error>) -> Page {
    let blank = Account {
        organization: reader.me.account().organization,
        ..Account::new("", reader.call.identity().now())
    };
    let shown = account.unwrap_or(&blank).clone();
    let own = shown
        .organization
        .map(|id| id.to_string())
        .unwrap_or_default();
    let mut organizations = reader.organization_choices().await?;
    organizations.extend(
        reader
            .admin
            .is_super()
            .then(|| (String::new(), "None: opens no app".into())),
    );
    let mut names: Vec<_> = reader
        .call
        .gate
        .apps
        .read()
        .protected()
        .filter(|app| app.is_managed_by(&reader.admin))
        .map(|app| app.name().to_owned())
        .collect();
    names.extend(shown.confined_to.clone().filter(|app| !names.contains(app)));
    let apps = [(String::new(), "All apps of its organization".into())]
        .into_iter()
        .chain(
            names
                .into_iter()
                .map(|name| (name.clone(), format!("Only {name}"))),
        )
        .collect();
    let shell = &reader.shell(error).starting_with([
        ("username", shown.username),
        ("email", shown.email.unwrap_or_default()),
        ("full_name", shown.full_name.unwrap_or_default()),
        ("role", shown.role.to_string()),
        (
            "organization",
            if organizations.iter().any(|(id, _)| *id == own) {
                own
            } else {
                String::new()
            },
        ),
        ("groups", shown.groups.join("\n")),
        ("confined_to", shown.confined_to.unwrap_or_default()),
    ]);
    let is_locked = reader
        .call
        .identity()
        .lockout
        .locked_accounts()
        .await?
        .contains(&shown.id);
    let is_subject = shown.id != reader.me.account().id && reader.admin.outranks(shown.role);
    shell.show(&User {
        shell,
        account,
        is_locked,
        is_subject,
        roles: reader.roles(account.map_or(Role::Viewer, |it| it.role)),
        organizations,
        apps,
        backends: linkable_backends(reader),
    })
}

fn link_page(reader: &Reader, account: &Account, link: &str, was_mailed: bool) -> Page {
    let shell = &reader.shell(None);
    shell.show(&PasswordLink {
        shell,
        account,
        link: reader.call.absolute(link),
        was_mailed,
    })
}

fn organization(reader: &Reader) -> Result<Option<Uuid>, Error> {
    (!field(&reader.call, "organization").is_empty())
        .then(|| parsed(&reader.call, "organization"))
        .transpose()
}

fn groups(reader: &Reader) -> Vec<String> {
    field(&reader.call, "groups")
        .lines()
        .map(str::to_owned)
        .collect()
}
