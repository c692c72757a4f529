//! Finding, inviting and changing users.

use askama::Template;
use uuid::Uuid;

use super::guards::{Reader, Writer};
use super::user_form;
use crate::gate::Call;
use crate::identity::{AccountFilter, Admin, Changes, Error, NewAccount, Profile};
use crate::model::{Account, Paged, Timestamp};
use crate::pages::confirm::{Proof, Question};
use crate::pages::form::{field, parsed, parsed_unless_empty, unless_blank};
use crate::pages::notice::{Failure, Page};
use crate::pages::shell::{Shell, done, in_words, paging};

#[derive(Template)]
#[template(path = "admin/users.html")]
struct Users<'a> {
    shell: &'a Shell,
    users: Paged<Account>,
    locked: Vec<Uuid>,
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
    let identity = reader.call.identity();
    let search = reader.call.query("search").unwrap_or_default();
    let is_blank = search.trim().is_empty();
    let filter = AccountFilter {
        search: if is_blank { None } else { Some(search.clone()) },
        organization: None,
    };
    let paging = paging(&reader.call);
    let users = identity
        .accounts
        .list(&reader.admin, filter, paging)
        .await?;
    let shell = &reader.shell(None).starting_with([("search", search)]);
    let locked = identity.lockout.locked_accounts().await?;
    shell.show(&Users {
        shell,
        users,
        locked,
    })
}

pub(super) async fn show_invitation(reader: Reader) -> Page {
    user_form::show(&reader, None, None).await
}

pub(super) async fn invite(writer: Writer) -> Page {
    let reader = &writer.reader;
    let call = writer.call();
    let admin = writer.confirm_change("Invite").await?;
    let invited = match new_account(call) {
        Ok(new) => call.identity().reset_links.invite(&admin, new).await,
        Err(error) => Err(error),
    };
    let (account, link, was_mailed) = match invited {
        Ok(invitation) => invitation,
        Err(error) => return user_form::show(reader, None, Some(error)).await,
    };
    let shell = &reader.shell(None);
    shell.show(&PasswordLink {
        shell,
        account: &account,
        link: call.absolute(link.expose()),
        was_mailed,
    })
}

pub(super) async fn show(reader: Reader) -> Page {
    let account = account_in_path(&reader).await?;
    user_form::show(&reader, Some(&account), None).await
}

pub(super) async fn submit(writer: Writer) -> Page {
    let reader = &writer.reader;
    let account = account_in_path(reader).await?;
    match run_action(&writer, &account).await {
        Err(Failure::Core(error)) => user_form::show(reader, Some(&account), Some(error)).await,
        other => other,
    }
}

async fn run_action(writer: &Writer, account: &Account) -> Page {
    match field(writer.call(), "do").as_str() {
        "save" => save(writer, account).await,
        "enable" => enable(writer, account).await,
        "disable" => disable(writer, account).await,
        "unlock" => unlock(writer, account).await,
        "unlink" => unlink(writer, account).await,
        "link-backend" => link_backend(writer, account).await,
        "reset-link" => make_reset_link(writer, account).await,
        "reset-mfa" => reset_second_factor(writer, account).await,
        "end-sessions" => end_sessions(writer, account).await,
        "delete" => delete(writer, account).await,
        _ => Err(Error::NotFound("action").into()),
    }
}

async fn save(writer: &Writer, account: &Account) -> Page {
    let reader = &writer.reader;
    let call = &reader.call;
    // Sending the same address again would mark it as verified.
    let email = call
        .form("email")
        .filter(|email| *email != account.email.clone().unwrap_or_default());
    let role = parsed(call, "role")?;
    let organization = parsed_unless_empty(call, "organization")?;

    // The same day again keeps the time of day, which the API may have set.
    let shown_date = account.expires_at.map(Timestamp::date).unwrap_or_default();
    let expires_at = match call.form("expires_at") {
        Some(date) if date != shown_date => Some(end_date(call)?),
        _ => None,
    };
    let changes_own_email = email.is_some() && account.id == reader.me.account().id;
    let mut question = Question::change("Save");
    if changes_own_email {
        question.proof = Proof::Always;
    }
    let me = reader.confirm(question).await?;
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
        groups: Some(groups(call)),
        confined_to: call.form("confined_to"),
        expires_at,
        confirmed: changes_own_email.then_some(me),
    };
    let accounts = &call.identity().accounts;
    accounts.change(&admin, account.id, changes).await?;
    back_to_form(writer, "saved")
}

async fn enable(writer: &Writer, account: &Account) -> Page {
    let admin = writer.confirm_change("Enable").await?;
    let changes = Changes {
        disabled: Some(false),
        ..Changes::default()
    };
    let accounts = &writer.call().identity().accounts;
    accounts.change(&admin, account.id, changes).await?;
    back_to_form(writer, "saved")
}

async fn disable(writer: &Writer, account: &Account) -> Page {
    let warning = format!(
        "{} will be signed out, and cannot sign in or use a key until you enable the account.",
        account.username
    );
    let admin = writer.confirm_loss("Disable", warning).await?;
    let changes = Changes {
        disabled: Some(true),
        ..Changes::default()
    };
    let accounts = &writer.call().identity().accounts;
    accounts.change(&admin, account.id, changes).await?;
    back_to_form(writer, "saved")
}

async fn unlock(writer: &Writer, account: &Account) -> Page {
    let admin = writer.confirm_change("Unlock").await?;
    let accounts = &writer.call().identity().accounts;
    accounts.unlock(&admin, account.id).await?;
    back_to_form(writer, "unlocked")
}

async fn unlink(writer: &Writer, account: &Account) -> Page {
    let call = writer.call();
    let warning = format!(
        "{} can no longer sign in that way, and stays in when the provider removes them.",
        account.username
    );
    let admin = writer.confirm_loss("Unlink the identity", warning).await?;
    let provider = parsed(call, "provider")?;
    let links = &call.identity().links;
    links.unlink_for(&admin, account.id, provider).await?;
    back_to_form(writer, "saved")
}

async fn link_backend(writer: &Writer, account: &Account) -> Page {
    let call = writer.call();
    let app = field(call, "app");
    let backend = call
        .gate
        .apps
        .read()
        .named(&app)
        .and_then(|app| app.backend.clone())
        .ok_or(Error::NotFound("app with a backend"))?;
    let warning = format!(
        "{} becomes the user of that name in {app}, with all that this user owns there.",
        account.username
    );
    let admin = writer.confirm_loss("Link the user", warning).await?;
    let backends = &call.identity().backends;
    backends.link(&admin, &backend, account.id).await?;
    back_to_form(writer, "linked")
}

async fn make_reset_link(writer: &Writer, account: &Account) -> Page {
    let call = writer.call();
    let admin = writer.confirm_change("Make a link").await?;
    let link = call.identity().reset_links.make(&admin, account.id).await?;
    let shell = &writer.reader.shell(None);
    shell.show(&PasswordLink {
        shell,
        account,
        link: call.absolute(link.expose()),
        was_mailed: false,
    })
}

async fn reset_second_factor(writer: &Writer, account: &Account) -> Page {
    let warning = format!(
        "{} loses their authenticator, passkeys and backup codes, and is signed out.",
        account.username
    );
    let admin = writer.confirm_loss("Reset second factor", warning).await?;
    let accounts = &writer.call().identity().accounts;
    accounts.reset_second_factor(&admin, account.id).await?;
    back_to_form(writer, "saved")
}

async fn end_sessions(writer: &Writer, account: &Account) -> Page {
    let warning = format!(
        "{} will have to sign in again on every device, and loses all API keys.",
        account.username
    );
    let admin = writer.confirm_loss("End sessions", warning).await?;
    let accounts = &writer.call().identity().accounts;
    accounts.end_sessions_of(&admin, account.id).await?;
    back_to_form(writer, "ended")
}

async fn delete(writer: &Writer, account: &Account) -> Page {
    let warning = format!(
        "The account {} goes for good, with its keys and passkeys.",
        account.username
    );
    let admin = writer.confirm_loss("Delete", warning).await?;
    let accounts = &writer.call().identity().accounts;
    accounts.delete(&admin, account.id).await?;
    Ok(done("/_doorward/admin", "removed"))
}

fn back_to_form(writer: &Writer, outcome: &str) -> Page {
    Ok(done(writer.call().visit.path(), outcome))
}

async fn account_in_path(reader: &Reader) -> Result<Account, Error> {
    let accounts = &reader.call.identity().accounts;
    accounts.get(&reader.admin, reader.id()?).await
}

fn new_account(call: &Call) -> Result<NewAccount, Error> {
    Ok(NewAccount {
        email: unless_blank(call, "email"),
        full_name: unless_blank(call, "full_name"),
        role: parsed(call, "role")?,
        organization: parsed_unless_empty(call, "organization")?,
        groups: groups(call),
        confined_to: unless_blank(call, "confined_to"),
        expires_at: end_date(call)?,
        ..NewAccount::new(field(call, "username"), None)
    })
}

/// Those that were typed, and those that were ticked.
fn groups(call: &Call) -> Vec<String> {
    let mut groups: Vec<_> = field(call, "groups").lines().map(str::to_owned).collect();
    let ticked = call.form_fields().filter(|(name, _)| name == "group");
    groups.extend(ticked.map(|(_, group)| group));
    groups
}

fn end_date(call: &Call) -> Result<Option<Timestamp>, Error> {
    parsed_unless_empty(call, "expires_at")
        .map_err(|_| Error::invalid("expires_at", "Give a date like 2030-01-31."))
}
