//! Managing single sign-on providers.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use super::catalogue::Catalogue;
use super::guards::Administrator;
use super::wire::{Answer, Nothing, Text, id, ok};
use crate::gate::Call;
use crate::model::{self, Protocol, ProviderSecrets, ProviderSettings, Timestamp};

pub(super) fn list(api: &mut Catalogue) {
    api.add("GET /auth/sso/providers", "List providers", &[], all);
    api.add(
        "POST /auth/sso/providers",
        "Make a provider",
        &[400, 404, 409],
        create,
    );
    api.add("GET /auth/sso/providers/{id}", "One provider", &[], one);
    api.add(
        "PATCH /auth/sso/providers/{id}",
        "Change a provider; maps are replaced whole",
        &[400, 409],
        change,
    );
    api.add(
        "DELETE /auth/sso/providers/{id}",
        "Delete a provider",
        &[409],
        delete,
    );
    api.add(
        "POST /auth/sso/providers/{id}/test",
        "Try to reach a provider",
        &[],
        test,
    );
}

#[derive(Serialize, JsonSchema)]
struct Provider {
    id: Uuid,
    organization_id: Uuid,
    slug: String,
    protocol: Protocol,
    #[serde(flatten)]
    settings: ProviderSettings,
    /// It comes from the config file, and can only be changed there.
    declared: bool,
    created_at: Timestamp,
    updated_at: Timestamp,
}

fn shape(it: model::Provider) -> Provider {
    Provider {
        id: it.id,
        organization_id: it.organization,
        slug: it.slug,
        protocol: it.protocol,
        settings: it.settings,
        declared: it.declared,
        created_at: it.created_at,
        updated_at: it.updated_at,
    }
}

/// The core reads these, since it must tell a field that is left out from one that is null.
#[derive(Deserialize)]
struct Fields(Map<String, Value>);

impl JsonSchema for Fields {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "ProviderFields".into()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        let both = [
            ProviderSettings::json_schema(generator),
            ProviderSecrets::json_schema(generator),
        ];
        let properties: Map<_, _> = both
            .iter()
            .filter_map(|schema| schema.get("properties")?.as_object().cloned())
            .flatten()
            .collect();
        schemars::json_schema!({ "type": "object", "properties": properties })
    }
}

#[derive(Deserialize, JsonSchema)]
struct Filter {
    protocol: Option<Text<0, 10>>,
}

async fn all(
    call: Call,
    Administrator(admin): Administrator,
    query: Filter,
) -> Answer<Vec<Provider>> {
    let wanted = |it: &model::Provider| {
        query
            .protocol
            .as_deref()
            .is_none_or(|protocol| protocol == it.protocol.as_str())
    };
    ok(call
        .identity()
        .providers
        .list(&admin)
        .await?
        .into_iter()
        .filter(wanted)
        .map(shape)
        .collect())
}

async fn one(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<Provider> {
    ok(shape(
        call.identity().providers.get(&admin, id(&call)?).await?,
    ))
}

#[derive(Deserialize, JsonSchema)]
struct Wanted {
    #[schemars(regex(pattern = "^[a-z0-9-]+$"))]
    slug: Text<1, 100>,
    /// SAML is not offered.
    protocol: Protocol,
    organization_id: Option<Uuid>,
    #[serde(flatten)]
    fields: Fields,
}

async fn create(
    call: Call,
    Administrator(admin): Administrator,
    body: Wanted,
) -> Answer<Provider, 201> {
    ok(shape(
        call.identity()
            .providers
            .add(
                &admin,
                &body.slug,
                body.protocol,
                body.organization_id,
                body.fields.0,
            )
            .await?,
    ))
}

async fn change(
    call: Call,
    Administrator(admin): Administrator,
    fields: Fields,
) -> Answer<Provider> {
    ok(shape(
        call.identity()
            .providers
            .change(&admin, id(&call)?, fields.0)
            .await?,
    ))
}

async fn delete(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<(), 204> {
    ok(call.identity().providers.delete(&admin, id(&call)?).await?)
}

#[derive(Serialize, JsonSchema)]
struct TestResult {
    success: bool,
    message: String,
    details: Option<Value>,
}

async fn test(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<TestResult> {
    ok(
        match call.identity().providers.test(&admin, id(&call)?).await? {
            Ok(details) => TestResult {
                success: true,
                message: "The provider answers.".into(),
                details: Some(details),
            },
            Err(failure) => TestResult {
                success: false,
                message: format!("{failure} ({})", failure.detail),
                details: None,
            },
        },
    )
}
