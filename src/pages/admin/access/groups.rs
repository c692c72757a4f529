//! The groups of an organization, and the members of one.

use askama::Template;
use http::StatusCode;
use uuid::Uuid;

use super::rows;
use crate::identity::{AccountFilter, Error, Member};
use crate::model::{Account, FIRST_ORGANIZATION, Group, Paged, Paging};
use crate::pages::admin::choices::{self, Choices};
use crate::pages::admin::guards::{Reader, Writer};
use crate::pages::form::{field, parsed};
use crate::pages::notice::{Failure, Page};
use crate::pages::shell::{Shell, paging};
use crate::web::reply;

/// How many of the newest accounts the field for a new member suggests.
const MOST_SUGGESTED: i64 = 200;

#[derive(Template)]
#[template(path = "admin/access/groups.html")]
struct Groups<'a> {
    shell: &'a Shell,
    organization: Uuid,
    organizations: Choices,
    groups: Paged<Group>,
}

#[derive(Template)]
#[template(path = "admin/access/group.html")]
struct GroupPage<'a> {
    shell: &'a Shell,
    name: &'a str,
    members: Paged<Member>,
    has_provider_members: bool,
    suggested: Vec<String>,
    /// Each app at which the group has a tick, and what that allows.
    apps: Vec<(String, &'static str)>,
}

/// The group that the query names.
struct Named {
    organization: Uuid,
    name: String,
}

impl Named {
    fn in_query(reader: &Reader) -> Result<Self, Error> {
        Ok(Self {
            organization: organization_in_query(reader)?,
            name: reader.call.query("group").ok_or(Error::NotFound("group"))?,
        })
    }

    /// Sends the browser to the group's page.
    fn done(&self, outcome: &str) -> Page {
        let query = form_urlencoded::Serializer::new(String::new())
            .append_pair("organization", &self.organization.to_string())
            .append_pair("group", &self.name)
            .append_pair("done", outcome)
            .finish();
        let target = format!("/_doorward/admin/groups/members?{query}");
        Ok(reply::redirect(StatusCode::SEE_OTHER, &target))
    }
}

pub(super) async fn list(reader: Reader) -> Page {
    list_page(&reader, None).await
}

pub(super) async fn create(writer: Writer) -> Page {
    let call = writer.call();
    let group = Named {
        organization: organization_in_query(&writer.reader)?,
        name: field(call, "name").trim().into(),
    };
    let admin = writer.confirm_change("Create the group").await?;
    let groups = &call.identity().groups;
    match groups.create(&admin, group.organization, &group.name).await {
        Ok(()) => group.done("saved"),
        Err(error) => list_page(&writer.reader, Some(error)).await,
    }
}

pub(super) async fn show(reader: Reader) -> Page {
    let group = Named::in_query(&reader)?;
    group_page(&reader, &group, None).await
}

pub(super) async fn submit(writer: Writer) -> Page {
    let group = Named::in_query(&writer.reader)?;
    let outcome = match field(writer.call(), "do").as_str() {
        "add" => add_member(&writer, &group).await,
        "remove" => remove_member(&writer, &group).await,
        "rename" => rename(&writer, &group).await,
        "delete" => delete(&writer, &group).await,
        _ => Err(Error::NotFound("action").into()),
    };
    match outcome {
        Err(Failure::Core(error)) => group_page(&writer.reader, &group, Some(error)).await,
        other => other,
    }
}

async fn add_member(writer: &Writer, group: &Named) -> Page {
    let account = typed_account(&writer.reader, group).await?;
    let admin = writer.confirm_change("Add the member").await?;
    let groups = &writer.call().identity().groups;
    groups.add_member(&admin, &group.name, account.id).await?;
    group.done("saved")
}

/// An account of another organization looks like one that does not exist.
async fn typed_account(reader: &Reader, group: &Named) -> Result<Account, Error> {
    let name = field(&reader.call, "member");
    let found = reader.call.identity().accounts.named(&name).await;
    match found {
        Ok(account) if account.organization == Some(group.organization) => Ok(account),
        Ok(_) | Err(Error::NotFound(_)) => Err(Error::invalid(
            "member",
            "No account of this organization has that name or email.",
        )),
        Err(other) => Err(other),
    }
}

async fn remove_member(writer: &Writer, group: &Named) -> Page {
    let call = writer.call();
    let account = parsed(call, "account")?;
    let admin = writer.confirm_change("Remove the member").await?;
    let groups = &call.identity().groups;
    groups.remove_member(&admin, &group.name, account).await?;
    group.done("removed")
}

async fn rename(writer: &Writer, group: &Named) -> Page {
    let call = writer.call();
    let renamed = Named {
        organization: group.organization,
        name: field(call, "name").trim().into(),
    };
    let admin = writer.confirm_change("Rename").await?;
    let groups = &call.identity().groups;
    groups
        .rename(&admin, group.organization, &group.name, &renamed.name)
        .await?;
    renamed.done("saved")
}

async fn delete(writer: &Writer, group: &Named) -> Page {
    let warning = format!(
        "The members of “{}” keep their accounts. The group’s ticks go with it, \
         so what it let them open, or only read, no longer holds.",
        group.name
    );
    let admin = writer.confirm_loss("Delete", warning).await?;
    let groups = &writer.call().identity().groups;
    groups
        .delete(&admin, group.organization, &group.name)
        .await?;
    let organization = group.organization;
    let target = format!("/_doorward/admin/groups?organization={organization}&done=removed");
    Ok(reply::redirect(StatusCode::SEE_OTHER, &target))
}

async fn list_page(reader: &Reader, error: Option<Error>) -> Page {
    let organization = organization_in_query(reader)?;
    let identity = reader.call.identity();
    let groups = identity.groups.list(&reader.admin, organization).await?;
    let organizations = choices::organizations(reader).await?;
    let values = [("organization", organization.to_string())];
    let shell = &reader.shell(error).starting_with(values);
    shell.show(&Groups {
        shell,
        organization,
        organizations,
        groups: page_of(groups, paging(&reader.call)),
    })
}

async fn group_page(reader: &Reader, group: &Named, error: Option<Error>) -> Page {
    let admin = &reader.admin;
    let groups = &reader.call.identity().groups;
    let members = groups
        .members(admin, group.organization, &group.name)
        .await?;
    let ticks = groups.ticks(admin, group.organization, &group.name).await?;
    let apps = ticks
        .into_iter()
        .map(|tick| (tick.app, rows::in_words(tick.level)))
        .collect();
    let suggested = suggested_members(reader, group).await?;
    let values = [("name", group.name.clone())];
    let shell = &reader.shell(error).starting_with(values);
    shell.show(&GroupPage {
        shell,
        name: &group.name,
        has_provider_members: members.iter().any(|member| member.from_provider),
        members: page_of(members, paging(&reader.call)),
        suggested,
        apps,
    })
}

async fn suggested_members(reader: &Reader, group: &Named) -> Result<Vec<String>, Error> {
    let filter = AccountFilter {
        search: None,
        organization: Some(group.organization),
    };
    let newest = Paging {
        page: 1,
        size: MOST_SUGGESTED,
    };
    let accounts = &reader.call.identity().accounts;
    let found = accounts.list(&reader.admin, filter, newest).await?;
    let mut others = found.items;
    others.retain(|account| !account.groups.contains(&group.name));
    Ok(others.into_iter().map(|account| account.username).collect())
}

/// The admin's own, unless the query names one.
fn organization_in_query(reader: &Reader) -> Result<Uuid, Error> {
    let Some(text) = reader.call.query("organization") else {
        let own = reader.me.account().organization;
        return Ok(own.unwrap_or(FIRST_ORGANIZATION));
    };
    let id = text.parse().map_err(|_| Error::NotFound("organization"))?;
    match reader.admin.only_organization() {
        Some(own) if own != id => Err(Error::NotFound("organization")),
        _ => Ok(id),
    }
}

fn page_of<T>(all: Vec<T>, paging: Paging) -> Paged<T> {
    let total = all.len() as i64;
    let from_offset = all.into_iter().skip(paging.offset() as usize);
    Paged {
        items: from_offset.take(paging.size as usize).collect(),
        total,
        paging,
    }
}

pub(super) fn count_of_members(count: &i64) -> String {
    match count {
        1 => "1 member".into(),
        _ => format!("{count} members"),
    }
}
