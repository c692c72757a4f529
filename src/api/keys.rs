//! API keys.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalogue::Catalogue;
use super::guards::SessionOrKey;
use super::wire::{Answer, Nothing, Number, Text, id, ok, text};
use crate::gate::Call;
use crate::identity::NewKey;
use crate::model::{ApiKey, Timestamp};

pub(super) fn list(api: &mut Catalogue) {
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
        all,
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
    fn from(it: ApiKey) -> Self {
        Self {
            id: it.id,
            name: it.name,
            key_prefix: it.prefix,
            key: None,
            description: it.description,
            scopes: it.scopes,
            app: it.app,
            last_used: it.last_used_at,
            expires_at: it.expires_at,
            is_active: !it.revoked,
            created_at: it.created_at,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
struct Wanted {
    name: Text<1, 100>,
    description: Option<Text<0, 2000>>,
    /// Without any, the key may do whatever its owner may.
    #[schemars(length(max = 32))]
    scopes: Option<Vec<Text<1, 100>>>,
    expires_in_days: Option<Number<1, 365>>,
}

async fn create(call: Call, SessionOrKey(me): SessionOrKey, body: Wanted) -> Answer<Key, 201> {
    let new = NewKey {
        name: body.name.0,
        description: text(body.description),
        scopes: body
            .scopes
            .into_iter()
            .flatten()
            .map(|scope| scope.0)
            .collect(),
        days: body.expires_in_days.map(|days| days.0),
        app: (!call.visit.is_at_sign_in_host(&call.gate.config))
            .then(|| call.visit.app.name().to_owned()),
    };
    let (key, text) = call
        .identity()
        .api_keys
        .add(&me, new, &call.apps_open_to(&me))
        .await?;
    ok(Key {
        key: Some(text.expose().into()),
        ..key.into()
    })
}

async fn all(call: Call, SessionOrKey(me): SessionOrKey, _: Nothing) -> Answer<Vec<Key>> {
    ok(call
        .identity()
        .api_keys
        .list(&me)
        .await?
        .into_iter()
        .map(Key::from)
        .collect())
}

async fn delete(call: Call, SessionOrKey(me): SessionOrKey, _: Nothing) -> Answer<(), 204> {
    ok(call.identity().api_keys.delete(&me, id(&call)?).await?)
}
