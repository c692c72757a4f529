//! Organizations.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use super::catalogue::Catalogue;
use super::guards::{Administrator, SessionOrKey};
use super::wire::{
    Answer, Nothing, Page, PageQuery, Text, clearable, id, nullable, ok, page, text,
};
use crate::gate::Call;
use crate::identity::OrganizationChanges;
use crate::model::{self, Timestamp};

pub(super) fn list(api: &mut Catalogue) {
    api.add(
        "GET /organizations/",
        "The caller's organization; all of them for a super_admin",
        &[],
        all,
    );
    api.add(
        "POST /organizations/",
        "Make an organization",
        &[409],
        create,
    );
    api.add("GET /organizations/{id}", "One organization", &[], one);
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

fn shape(it: model::Organization) -> Organization {
    Organization {
        id: it.id,
        name: it.name,
        slug: it.slug,
        description: it.description,
        contact_email: it.contact_email,
        contact_phone: it.contact_phone,
        is_active: it.active,
        settings: it.settings,
        created_at: it.created_at,
        updated_at: it.updated_at,
    }
}

fn counted((organization, user_count): (model::Organization, i64)) -> CountedOrganization {
    CountedOrganization {
        organization: shape(organization),
        user_count,
        site_count: 0,
        device_count: 0,
    }
}

async fn all(
    call: Call,
    SessionOrKey(me): SessionOrKey,
    query: PageQuery,
) -> Answer<Page<CountedOrganization>> {
    page(
        call.identity()
            .organizations
            .list(&me, query.paging())
            .await?,
        counted,
    )
}

async fn one(
    call: Call,
    SessionOrKey(me): SessionOrKey,
    _: Nothing,
) -> Answer<CountedOrganization> {
    ok(counted(
        call.identity().organizations.get(&me, id(&call)?).await?,
    ))
}

#[derive(Deserialize, JsonSchema)]
struct Wanted {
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
    body: Wanted,
) -> Answer<Organization, 201> {
    let fields = OrganizationChanges {
        name: Some(body.name.0),
        description: text(body.description),
        contact_email: text(body.contact_email),
        contact_phone: text(body.contact_phone),
        settings: body.settings,
        active: None,
    };
    ok(shape(
        call.identity()
            .organizations
            .add(&admin, &body.slug, fields)
            .await?,
    ))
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
    ok(shape(
        call.identity()
            .organizations
            .change(&admin, id(&call)?, changes)
            .await?,
    ))
}

async fn delete(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<(), 204> {
    ok(call
        .identity()
        .organizations
        .delete(&admin, id(&call)?)
        .await?)
}
