//! Managing single sign-on providers.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::api::catalogue::Catalogue;
use crate::api::guards::Administrator;
use crate::api::wire::{Answer, Nothing, Text, ok, path_id};
use crate::gate::Call;
use crate::model::{self, Protocol, ProviderSecrets, ProviderSettings, Timestamp};

pub(in crate::api) fn add_routes(api: &mut Catalogue) {
    api.add("GET /auth/sso/providers", "List providers", &[], list);
    api.add(
        "POST /auth/sso/providers",
        "Make a provider",
        &[400, 404, 409],
        create,
    );
    api.add("GET /auth/sso/providers/{id}", "One provider", &[], get);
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

impl From<model::Provider> for Provider {
    fn from(provider: model::Provider) -> Self {
        Self {
            id: provider.id,
            organization_id: provider.organization,
            slug: provider.slug,
            protocol: provider.protocol,
            settings: provider.settings,
            declared: provider.declared,
            created_at: provider.created_at,
            updated_at: provider.updated_at,
        }
    }
}

/// The core reads these, since it must tell a field that is left out from one that is null.
#[derive(Deserialize)]
struct Fields(Map<String, Value>);

impl JsonSchema for Fields {
    fn schema_name() -> Cow<'static, str> {
        "ProviderFields".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let both = [
            ProviderSettings::json_schema(generator),
            ProviderSecrets::json_schema(generator),
        ];
        let properties: Map<_, _> = both
            .iter()
            .filter_map(|schema| schema.get("properties")?.as_object().cloned())
            .flatten()
            .collect();
        json_schema!({ "type": "object", "properties": properties })
    }
}

#[derive(Deserialize, JsonSchema)]
struct Filter {
    protocol: Option<Text<0, 10>>,
}

async fn list(
    call: Call,
    Administrator(admin): Administrator,
    query: Filter,
) -> Answer<Vec<Provider>> {
    let mut providers = call.identity().providers.list(&admin).await?;
    if let Some(protocol) = query.protocol.as_deref() {
        providers.retain(|provider| provider.protocol.as_str() == protocol);
    }
    ok(providers.into_iter().map(Provider::from).collect())
}

async fn get(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<Provider> {
    let providers = &call.identity().providers;
    let provider = providers.get(&admin, path_id(&call)?).await?;
    ok(provider.into())
}

#[derive(Deserialize, JsonSchema)]
struct CreateProvider {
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
    body: CreateProvider,
) -> Answer<Provider, 201> {
    let providers = &call.identity().providers;
    let organization = body.organization_id;
    let Fields(fields) = body.fields;
    let provider = providers
        .add(&admin, &body.slug, body.protocol, organization, fields)
        .await?;
    ok(provider.into())
}

async fn change(
    call: Call,
    Administrator(admin): Administrator,
    fields: Fields,
) -> Answer<Provider> {
    let providers = &call.identity().providers;
    let provider = providers.change(&admin, path_id(&call)?, fields.0).await?;
    ok(provider.into())
}

async fn delete(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<(), 204> {
    let providers = &call.identity().providers;
    providers.delete(&admin, path_id(&call)?).await?;
    ok(())
}

#[derive(Serialize, JsonSchema)]
struct TestResult {
    success: bool,
    message: String,
    details: Option<Value>,
}

async fn test(call: Call, Administrator(admin): Administrator, _: Nothing) -> Answer<TestResult> {
    let providers = &call.identity().providers;
    let result = match providers.test(&admin, path_id(&call)?).await? {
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
    };
    ok(result)
}
