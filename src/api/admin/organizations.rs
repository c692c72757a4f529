//! Reading and managing organizations.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::api::catalogue::Catalogue;
use crate::api::guards::{Administrator, SessionOrKey};
use crate::api::wire::{
    Answer, Nothing, Page, PageQuery, Text, clearable, nullable, ok, page, path_id, text,
};
use crate::gate::Call;
use crate::identity::OrganizationChanges;
use crate::model::{self, Timestamp};

pub(in crate::api) fn add_routes(api: &mut Catalogue) {
    api.add(
        "GET /organizations/",
        "The caller's organization; all of them for a super_admin",
        &[],
        list,
    );
    api.add(
        "POST /organizations/",
        "Make an organization",
        &[409],
        create,
    );
    api.add("GET /organizations/{id}", "One organization", &[], get);
    api.add(
        "PATCH /organizations/{id}",
        "Change an organization",
        &[400],
        change,
    );
    api.add(
        "DELETE /organizations/{id}",
        "Delete an organization; its accounts then reach no app",
        &[400],
        delete,
    );
}

#[derive(Serialize, JsonSchema)]
struct Organization {
    id: Uuid,
    name: String,
    slug: String,
    description: Option<String>,
    contact_email: Option<String>,
    contact_phone: Option<String>,
    is_active: bool,
    settings: Map<String, Value>,
    created_at: Timestamp,
    updated_at: Timestamp,
}

#[derive(Serialize, JsonSchema)]
struct CountedOrganization {
    #[serde(flatten)]
    organization: Organization,
    user_count: i64,
    /// Always 0, as is the next: sites and devices are the app's.
    site_count: i64,
    device_count: i64,
}

impl From<model::Organization> for Organization {
    fn from(organization: model::Organization) -> Self {
        Self {
            id: organization.id,
            name: organization.name,
            slug: organization.slug,
            description: organization.description,
            contact_email: organization.contact_email,
            contact_phone: organization.contact_phone,
            is_active: organization.active,
            settings: organization.settings,
            created_at: organization.created_at,
            updated_at: organization.updated_at,
        }
    }
}

fn counted((organization, user_count): (model::Organization, i64)) -> CountedOrganization {
    CountedOrganization {
        organization: organization.into(),
        user_count,
        site_count: 0,
        device_count: 0,
    }
}

async fn list(
    call: Call,
    SessionOrKey(me): SessionOrKey,
    query: PageQuery,
) -> Answer<Page<CountedOrganization>> {
    let organizations = &call.identity().organizations;
    let found = organizations.list(&me, query.paging()).await?;
    page(found, counted)
}

async fn get(
    call: Call,
    SessionOrKey(me): SessionOrKey,
    _: Nothing,
) -> Answer<CountedOrganization> {
    let organizations = &call.identity().organizations;
    let found = organizations.get(&me, path_id(&call)?).await?;
    ok(counted(found))
}

#[derive(Deserialize, JsonSchema)]
struct CreateOrganization {
    name: Text<1, 255>,
    #[schemars(regex(pattern = "^[a-z0-9-]+$"))]
    slug: Text<1, 100>,
    description: Option<Text<0, 2000>>,
    contact_email: Option<Text<0, 254>>,
    contact_phone: Option<Text<0, 50>>,
    settings: Option<Map<String, Value>>,
}

async fn create(
    call: Call,
    Administrator(admin): Administrator,
    body: CreateOrganization,
) -> Answer<Organization, 201> {
    let fields = OrganizationChanges {
        name: Some(body.name.0),
        description: text(body.description),
        contact_email: text(body.contact_email),
        contact_phone: text(body.contact_phone),
        settings: body.settings,
        active: None,
    };
    let organizations = &call.identity().organizations;
    let organization = organizations.add(&admin, &body.slug, fields).await?;
    ok(organization.into())
}

#[derive(Deserialize, JsonSchema)]
struct Changes {
    name: Option<Text<1, 255>>,
    #[serde(default, deserialize_with = "nullable")]
    description: Option<Option<Text<0, 2000>>>,
    #[serde(default, deserialize_with = "nullable")]
    contact_email: Option<Option<Text<0, 254>>>,
    #[serde(default, deserialize_with = "nullable")]
    contact_phone: Option<Option<Text<0, 50>>>,
    settings: Option<Map<String, Value>>,
    is_active: Option<bool>,
}

async fn change(
    call: Call,
    Administrator(admin): Administrator,
    body: Changes,
) -> Answer<Organization> {
    let changes = OrganizationChanges {
        name: text(body.name),
        description: clearable(body.description),
        contact_email: clearable(body.contact_email),
        contact_phone: clearable(body.contact_phone),
        settings: body.settings,
        active: body.is_active,
    };
    let organizations = &call.identity().organizations;
    let organization = organizations
        .change(&admin, path_id(&call)?, changes)
        .await?;
    ok(organization.into())
}

async fn delete(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<(), 204> {
    let organizations = &call.identity().organizations;
    organizations.delete(&admin, path_id(&call)?).await?;
    ok(())
}
