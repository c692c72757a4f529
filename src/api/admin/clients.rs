//! Managing the clients that sign people in through Doorward.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::catalogue::Catalogue;
use crate::api::guards::ServerAdministrator;
use crate::api::wire::{Answer, Nothing, Text, clearable, nullable, ok, text};
use crate::gate::Call;
use crate::identity::{ClientChanges, Error};
use crate::model::{self, ClientKind, Role};

pub(in crate::api) fn add_routes(api: &mut Catalogue) {
    api.add("GET /clients/", "List clients", &[], list);
    api.add("POST /clients/", "Make a client", &[400, 404, 409], create);
    api.add("GET /clients/{id}", "One client", &[], get);
    api.add(
        "PATCH /clients/{id}",
        "Change a client; lists are replaced whole",
        &[400, 409],
        change,
    );
    api.add(
        "DELETE /clients/{id}",
        "Remove a client, and end its grants",
        &[409],
        delete,
    );
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Client {
    id: String,
    name: String,
    /// Only a `stored` client can be changed here. A `declared` one is in the config file; the
    /// others registered themselves.
    kind: ClientKind,
    /// The secret itself is never returned.
    has_secret: bool,
    redirect_uris: Vec<String>,
    post_logout_redirect_uris: Vec<String>,
    backchannel_logout_uri: Option<String>,
    users: Vec<String>,
    groups: Vec<String>,
    min_role: Option<Role>,
    two_factor: bool,
    organization: Option<String>,
}

impl From<&model::Client> for Client {
    fn from(client: &model::Client) -> Self {
        let client = client.clone();
        Self {
            id: client.id,
            name: client.name,
            kind: client.kind,
            has_secret: client.has_secret,
            redirect_uris: client.redirect_uris,
            post_logout_redirect_uris: client.post_logout_redirect_uris,
            backchannel_logout_uri: client.backchannel_logout_uri,
            users: client.conditions.users,
            groups: client.conditions.groups,
            min_role: client.conditions.min_role,
            two_factor: client.conditions.two_factor,
            organization: client.conditions.organization,
        }
    }
}

/// An unknown key is refused, since a misspelt condition would let everyone in.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Fields {
    /// Needed to make a client, and cannot be changed.
    id: Option<Text<1, 100>>,
    name: Option<Text<0, 255>>,
    /// Without one the client is public, and must use PKCE.
    #[serde(default, deserialize_with = "nullable")]
    secret: Option<Option<Text<1, 512>>>,
    redirect_uris: Option<Vec<String>>,
    post_logout_redirect_uris: Option<Vec<String>>,
    #[serde(default, deserialize_with = "nullable")]
    backchannel_logout_uri: Option<Option<Text<0, 2000>>>,
    /// With this and `groups` both empty, every account of the organization may sign in.
    users: Option<Vec<String>>,
    groups: Option<Vec<String>>,
    #[serde(default, deserialize_with = "nullable")]
    min_role: Option<Option<Role>>,
    two_factor: Option<bool>,
    /// A slug. Without one, the first organization.
    #[serde(default, deserialize_with = "nullable")]
    organization: Option<Option<Text<0, 100>>>,
}

impl From<Fields> for ClientChanges {
    fn from(fields: Fields) -> Self {
        Self {
            name: text(fields.name),
            secret: fields.secret.map(|given| given.map(Text::secret)),
            redirect_uris: fields.redirect_uris,
            post_logout_redirect_uris: fields.post_logout_redirect_uris,
            backchannel_logout_uri: clearable(fields.backchannel_logout_uri),
            users: fields.users,
            groups: fields.groups,
            min_role: fields.min_role,
            two_factor: fields.two_factor,
            organization: clearable(fields.organization),
        }
    }
}

async fn list(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    _: Nothing,
) -> Answer<Vec<Client>> {
    let clients = call.identity().client_administration.list(&admin).await?;
    ok(clients.iter().map(|it| it.as_ref().into()).collect())
}

async fn get(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    _: Nothing,
) -> Answer<Client> {
    let clients = &call.identity().client_administration;
    let client = clients.get(&admin, &call.parameter).await?;
    ok(client.as_ref().into())
}

async fn create(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    mut fields: Fields,
) -> Answer<Client, 201> {
    let clients = &call.identity().client_administration;
    let id = text(fields.id.take()).unwrap_or_default();
    let client = clients.add(&admin, &id, fields.into()).await?;
    ok(Client::from(&client))
}

async fn change(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    fields: Fields,
) -> Answer<Client> {
    let id = call.parameter.as_str();
    if fields.id.as_deref().is_some_and(|given| given != id) {
        return Err(Error::invalid("id", "A client's id cannot be changed.").into());
    }
    let clients = &call.identity().client_administration;
    let client = clients.change(&admin, id, fields.into()).await?;
    ok(Client::from(&client))
}

async fn delete(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    _: Nothing,
) -> Answer<(), 204> {
    let clients = &call.identity().client_administration;
    clients.remove(&admin, &call.parameter).await?;
    ok(())
}
