//! The caller's API keys.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::api::catalogue::Catalogue;
use crate::api::guards::SessionOrKey;
use crate::api::wire::{Answer, Nothing, Number, Text, ok, path_id, text};
use crate::gate::Call;
use crate::identity::NewKey;
use crate::model::{ApiKey, Timestamp};

pub(in crate::api) fn add_routes(api: &mut Catalogue) {
    api.add(
        "POST /api-keys/",
        "Make a key; its text is shown this once",
        &[409],
        create,
    );
    api.add(
        "GET /api-keys/",
        "The caller's keys; not for a key with scopes",
        &[],
        list,
    );
    api.add(
        "DELETE /api-keys/{id}",
        "Delete a key; a key with scopes can delete only itself",
        &[],
        delete,
    );
}

#[derive(Serialize, JsonSchema)]
struct Key {
    id: Uuid,
    name: String,
    key_prefix: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    description: Option<String>,
    scopes: Vec<String>,
    /// The only app that takes it.
    app: Option<String>,
    last_used: Option<Timestamp>,
    expires_at: Option<Timestamp>,
    is_active: bool,
    created_at: Timestamp,
}

impl From<ApiKey> for Key {
    fn from(key: ApiKey) -> Self {
        Self {
            id: key.id,
            name: key.name,
            key_prefix: key.prefix,
            key: None,
            description: key.description,
            scopes: key.scopes,
            app: key.app,
            last_used: key.last_used_at,
            expires_at: key.expires_at,
            is_active: !key.revoked,
            created_at: key.created_at,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
struct CreateKey {
    name: Text<1, 100>,
    description: Option<Text<0, 2000>>,
    /// Without any, the key may do whatever its owner may.
    #[schemars(length(max = 32))]
    scopes: Option<Vec<Text<1, 100>>>,
    expires_in_days: Option<Number<1, 365>>,
}

async fn create(call: Call, SessionOrKey(me): SessionOrKey, body: CreateKey) -> Answer<Key, 201> {
    let scopes = body.scopes.unwrap_or_default();
    // A key that is made at an app's host works at that app only.
    let app = if call.visit.is_at_sign_in_host() {
        None
    } else {
        Some(call.visit.app.name().to_owned())
    };
    let new = NewKey {
        name: body.name.0,
        description: text(body.description),
        scopes: scopes.into_iter().map(|scope| scope.0).collect(),
        days: body.expires_in_days.map(|days| days.0),
        app,
    };
    let open_apps = call.apps_open_to(&me);
    let (key, secret) = call.identity().api_keys.add(&me, new, &open_apps).await?;
    ok(Key {
        key: Some(secret.expose().into()),
        ..key.into()
    })
}

async fn list(call: Call, SessionOrKey(me): SessionOrKey, _: Nothing) -> Answer<Vec<Key>> {
    let keys = call.identity().api_keys.list(&me).await?;
    ok(keys.into_iter().map(Key::from).collect())
}

async fn delete(call: Call, SessionOrKey(me): SessionOrKey, _: Nothing) -> Answer<(), 204> {
    call.identity()
        .api_keys
        .delete(&me, path_id(&call)?)
        .await?;
    ok(())
}
