//! Listing, creating, changing, suspending and deleting organizations.

use askama::Template;

use super::guards::{Reader, Writer};
use crate::identity::{Admin, Error, OrganizationChanges};
use crate::model::{FIRST_ORGANIZATION, Organization, Paged};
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
struct OrganizationPage<'a> {
    shell: &'a Shell,
    organization: &'a Organization,
    may_close: bool,
}

pub(super) async fn list(reader: Reader) -> Page {
    list_page(&reader, None).await
}

pub(super) async fn create(writer: Writer) -> Page {
    let call = writer.call();
    let admin = writer.confirm_change("Create the organization").await?;
    let slug = field(call, "slug");
    let fields = OrganizationChanges {
        name: Some(field(call, "name")),
        ..Default::default()
    };
    let organizations = &call.identity().organizations;
    match organizations.add(&admin, &slug, fields).await {
        Ok(_) => Ok(done(LIST, "saved")),
        Err(error) => list_page(&writer.reader, Some(error)).await,
    }
}

pub(super) async fn show(reader: Reader) -> Page {
    page(&reader, None).await
}

pub(super) async fn submit(writer: Writer) -> Page {
    let reader = &writer.reader;
    let organizations = &reader.call.identity().organizations;
    let (organization, _) = organizations.get(&reader.me, reader.id()?).await?;
    match field(&reader.call, "do").as_str() {
        "delete" => delete(&writer, &organization).await,
        "suspend" => suspend(&writer, &organization).await,
        "resume" => resume(&writer).await,
        _ => save(&writer).await,
    }
}

async fn delete(writer: &Writer, organization: &Organization) -> Page {
    let name = &organization.name;
    let warning = format!(
        "The accounts of “{name}” stay, but open no app until you move them to another \
         organization."
    );
    let admin = writer.confirm_loss("Delete", warning).await?;
    let organizations = &writer.call().identity().organizations;
    organizations.delete(&admin, organization.id).await?;
    Ok(done(LIST, "removed"))
}

async fn suspend(writer: &Writer, organization: &Organization) -> Page {
    let name = &organization.name;
    let warning = format!("The accounts of “{name}” will open no app until you resume it.");
    let admin = writer.confirm_loss("Suspend", warning).await?;
    let changes = OrganizationChanges {
        active: Some(false),
        ..Default::default()
    };
    apply(&writer.reader, &admin, changes).await
}

async fn resume(writer: &Writer) -> Page {
    let admin = writer.confirm_change("Resume").await?;
    let changes = OrganizationChanges {
        active: Some(true),
        ..Default::default()
    };
    apply(&writer.reader, &admin, changes).await
}

async fn save(writer: &Writer) -> Page {
    let call = writer.call();
    let admin = writer.confirm_change("Save").await?;
    let changes = OrganizationChanges {
        name: call.form("name"),
        description: call.form("description"),
        contact_email: call.form("contact_email"),
        ..Default::default()
    };
    apply(&writer.reader, &admin, changes).await
}

async fn apply(reader: &Reader, admin: &Admin, changes: OrganizationChanges) -> Page {
    let organizations = &reader.call.identity().organizations;
    match organizations.change(admin, reader.id()?, changes).await {
        Ok(_) => Ok(done(reader.call.visit.path(), "saved")),
        Err(error) => page(reader, Some(error)).await,
    }
}

async fn list_page(reader: &Reader, error: Option<Error>) -> Page {
    let identity = reader.call.identity();
    let paging = paging(&reader.call);
    let organizations = identity.organizations.list(&reader.me, paging).await?;
    let shell = &reader.shell(error);
    shell.show(&Organizations {
        shell,
        organizations,
        is_super: reader.admin.is_super(),
    })
}

async fn page(reader: &Reader, error: Option<Error>) -> Page {
    let organizations = &reader.call.identity().organizations;
    let (organization, _) = &organizations.get(&reader.me, reader.id()?).await?;
    let values = [
        ("name", Some(&organization.name)),
        ("description", organization.description.as_ref()),
        ("contact_email", organization.contact_email.as_ref()),
    ];
    let values = values.map(|(name, value)| (name, value.cloned().unwrap_or_default()));
    let shell = &reader.shell(error).starting_with(values);
    shell.show(&OrganizationPage {
        shell,
        organization,
        may_close: reader.admin.is_super() && organization.id != FIRST_ORGANIZATION,
    })
}
