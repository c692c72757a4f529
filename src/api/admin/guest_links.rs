//! Managing the links that open an app to guests.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::api::catalogue::Catalogue;
use crate::api::guards::ServerAdministrator;
use crate::api::wire::{Answer, Nothing, Text, ok, text};
use crate::gate::{Call, MadeGuestLink};
use crate::identity::{Error, ListedGuestLink, NewGuestLink};
use crate::model::Timestamp;

pub(in crate::api) fn add_routes(api: &mut Catalogue) {
    api.add(
        "GET /apps/{name}/links/",
        "List an app's guest links",
        &[],
        list,
    );
    api.add(
        "POST /apps/{name}/links/",
        "Make a guest link; its address is shown this once",
        &[409],
        create,
    );
    api.add("GET /apps/{name}/links/{id}", "One guest link", &[], get);
    api.add(
        "DELETE /apps/{name}/links/{id}",
        "Revoke a guest link, and end its connections",
        &[],
        delete,
    );
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct GuestLink {
    id: Uuid,
    app: String,
    label: String,
    /// It holds the link's secret, and so is returned only when the link is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    url: Option<String>,
    /// Why the app's rules keep a guest from the page that the new link leads to.
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
    /// The one host that it opens, if the app has a wildcard host.
    host: Option<String>,
    path: String,
    write: bool,
    /// What the app gets as `Remote-User`.
    guest: String,
    /// Null if it was made at the command line.
    made_by: Option<String>,
    created_at: Timestamp,
    expires_at: Timestamp,
    last_used_at: Option<Timestamp>,
}

impl GuestLink {
    pub(crate) fn made(made: MadeGuestLink, made_by: Option<String>) -> Self {
        let listed = ListedGuestLink {
            link: made.link,
            made_by,
        };
        Self {
            url: Some(made.url.expose().into()),
            warning: made.warning,
            ..listed.into()
        }
    }
}

impl From<ListedGuestLink> for GuestLink {
    fn from(ListedGuestLink { link, made_by }: ListedGuestLink) -> Self {
        Self {
            id: link.id,
            guest: link.guest_name(),
            app: link.app,
            label: link.label,
            url: None,
            warning: None,
            host: link.host,
            path: link.path,
            write: link.write,
            made_by,
            created_at: link.created_at,
            expires_at: link.expires_at,
            last_used_at: link.last_used_at,
        }
    }
}

/// An unknown key is refused, since a misspelt `path` would open the whole app.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Fields {
    /// Who it is for.
    label: Option<Text<0, 100>>,
    /// How long it lasts: more than 0, and 8760 at most. The default is 24.
    hours: Option<f64>,
    /// The link opens this path and all below it. Without one, the whole app.
    path: Option<Text<0, 1000>>,
    /// Whether the guest may also write and open sockets.
    write: Option<bool>,
    /// The host in the link's address. An app with a wildcard host needs one.
    host: Option<Text<1, 260>>,
}

async fn list(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    _: Nothing,
) -> Answer<Vec<GuestLink>> {
    let app = call.gate.app_to_share(&admin, &call.parameter)?;
    let links = call.identity().guest_links.list(&admin, app.name()).await?;
    ok(links.into_iter().map(GuestLink::from).collect())
}

async fn create(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    fields: Fields,
) -> Answer<GuestLink, 201> {
    let app = call.gate.app_to_share(&admin, &call.parameter)?;
    let new = NewGuestLink {
        label: text(fields.label).unwrap_or_default(),
        hours: fields.hours.unwrap_or(24.0),
        path: text(fields.path).filter(|path| !path.is_empty()),
        write: fields.write.unwrap_or(false),
        host: text(fields.host),
    };
    let made = call
        .gate
        .add_guest_link(&admin, &app, new, Some(&*call.visit))
        .await?;
    let made_by = admin.account().map(|account| account.username.clone());
    ok(GuestLink::made(made, made_by))
}

async fn get(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    _: Nothing,
) -> Answer<GuestLink> {
    let app = call.gate.app_to_share(&admin, &call.parameter)?;
    let links = &call.identity().guest_links;
    let listed = links.get(&admin, app.name(), link_id(&call)?).await?;
    ok(listed.into())
}

async fn delete(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    _: Nothing,
) -> Answer<(), 204> {
    let app = call.gate.app_to_share(&admin, &call.parameter)?;
    let links = &call.identity().guest_links;
    links.revoke(&admin, app.name(), link_id(&call)?).await?;
    ok(())
}

/// The last segment of the path. The route's parameter is the app's name.
fn link_id(call: &Call) -> Result<Uuid, Error> {
    let last = call.visit.path().trim_end_matches('/').rsplit('/').next();
    last.and_then(|id| id.parse().ok())
        .ok_or(Error::NotFound("link"))
}
