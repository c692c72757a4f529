//! Organizations.

use askama::Template;

use super::{Reader, Writer};
use crate::identity::{Error, OrganizationChanges};
use crate::model::{FIRST_ORGANIZATION, Organization, Paged};
use crate::pages::confirm::{Proof, Question};
use crate::pages::form::field;
use crate::pages::notice::Page;
use crate::pages::shell::{Shell, done, paging};

const LIST: &str = "/_doorward/admin/organizations";

#[derive(Template)]
#[template(path = "admin/organizations.html")]
struct Organizations<'a> {
    shell: &'a Shell,
    organizations: Paged<(Organization, i64)>,
    is_super: bool,
}

#[derive(Template)]
#[template(path = "admin/organization.html")]
struct One<'a> {
    shell: &'a Shell,
    organization: &'a Organization,
    may_close: bool,
}

pub(super) async fn list(reader: Reader) -> Page {
    list_page(&reader, None).await
}

pub(super) async fn create(writer: Writer) -> Page {
    let (admin, call) = (
        writer
            .confirmed(Question::change("Create the organization"))
            .await?,
        &writer.0.call,
    );
    let fields = OrganizationChanges {
        name: Some(field(call, "name")),
        ..Default::default()
    };
    match call
        .identity()
        .organizations
        .add(&admin, &field(call, "slug"), fields)
        .await
    {
        Ok(_) => Ok(done(LIST, "saved")),
        Err(error) => list_page(&writer.0, Some(error)).await,
    }
}

pub(super) async fn show(reader: Reader) -> Page {
    page(&reader, None).await
}

pub(super) async fn act(writer: Writer) -> Page {
    let (call, id) = (&writer.0.call, writer.0.id()?);
    let name = call
        .identity()
        .organizations
        .get(&writer.0.me, id)
        .await?
        .0
        .name;
    let loss = |action, fate| {
        writer.confirmed(Question::loss(
            action,
            format!("The accounts of “{name}” {fate}."),
            Proof::UnlessAtPortal,
        ))
    };
    let active = |active| OrganizationChanges {
        active: Some(active),
        ..Default::default()
    };
    let (admin, changes) = match field(call, "do").as_str() {
        "delete" => {
            call.identity()
                .organizations
                .delete(
                    &loss(
                        "Delete",
                        "stay, but open no app until you move them to another organization",
                    )
                    .await?,
                    id,
                )
                .await?;
            return Ok(done(LIST, "removed"));
        }
        "suspend" => (
            loss("Suspend", "will open no app until you resume it").await?,
            active(false),
        ),
        "resume" => (
            writer.confirmed(Question::change("Resume")).await?,
            active(true),
        ),
        _ => {
            let [name, description, contact_email] =
                ["name", "description", "contact_email"].map(|name| call.form(name));
            (
                writer.confirmed(Question::change("Save")).await?,
                OrganizationChanges {
                    name,
                    description,
                    contact_email,
                    ..Default::default()
                },
            )
        }
    };
    match call
        .identity()
        .organizations
        .change(&admin, id, changes)
        .await
    {
        Ok(_) => Ok(done(call.visit.path(), "saved")),
        Err(error) => page(&writer.0, Some(error)).await,
    }
}

async fn list_page(reader: &Reader, error: Option<Error>) -> Page {
    let (organizations, shell) = (
        reader
            .call
            .identity()
            .organizations
            .list(&reader.me, paging(&reader.call))
            .await?,
        &reader.shell(error),
    );
    shell.show(&Organizations {
        shell,
        organizations,
        is_super: reader.admin.is_super(),
    })
}

async fn page(reader: &Reader, error: Option<Error>) -> Page {
    let (organization, _) = &reader
        .call
        .identity()
        .organizations
        .get(&reader.me, reader.id()?)
        .await?;
    let values = [
        ("name", Some(&organization.name)),
        ("description", organization.description.as_ref()),
        ("contact_email", organization.contact_email.as_ref()),
    ];
    let shell = &reader
        .shell(error)
        .starting_with(values.map(|(name, value)| (name, value.cloned().unwrap_or_default())));
    shell.show(&One {
        shell,
        organization,
        may_close: reader.admin.is_super() && organization.id != FIRST_ORGANIZATION,
    })
}
