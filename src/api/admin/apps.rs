//! Managing the protected apps.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::api::catalogue::Catalogue;
use crate::api::guards::ServerAdministrator;
use crate::api::wire::{Answer, Nothing, ok};
use crate::config::AppSettings;
use crate::gate::{AppEntry, Call};

pub(in crate::api) fn add_routes(api: &mut Catalogue) {
    api.add("GET /apps/", "List apps", &[], list);
    api.add(
        "POST /apps/",
        "Add an app; the body has the keys of [[app]], with rules as a list",
        &[409],
        create,
    );
    api.add("GET /apps/{name}", "One app", &[], get);
    api.add(
        "PATCH /apps/{name}",
        "Change an app; each key is replaced whole, and null removes it",
        &[409],
        change,
    );
    api.add(
        "DELETE /apps/{name}",
        "Remove an app, and end its sessions, keys and links",
        &[409],
        delete,
    );
}

/// The keys of `[[app]]`, with `rules` as a list. The values of `request_headers` are null.
#[derive(Serialize, JsonSchema)]
pub(crate) struct App {
    name: String,
    /// Only a `stored` app can be changed here. A `declared` one is in the config file.
    kind: &'static str,
    /// Why this node does not serve the app.
    problem: Option<String>,
    /// Where this node serves the app, with the real port if `listen` has port 0. Read-only.
    listening_on: Option<String>,
    #[serde(flatten)]
    settings: AppSettings,
}

impl From<AppEntry> for App {
    fn from(entry: AppEntry) -> Self {
        let mut settings = entry.settings;
        settings.remove("name");
        settings.entry("rules").or_insert(json!([]));
        Self {
            name: entry.name,
            kind: if entry.is_stored {
                "stored"
            } else {
                "declared"
            },
            problem: entry.problem,
            listening_on: entry.listening_on.map(|address| address.to_string()),
            settings,
        }
    }
}

async fn list(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    _: Nothing,
) -> Answer<Vec<App>> {
    let entries = call.gate.app_entries(&admin).await?;
    ok(entries.into_iter().map(App::from).collect())
}

async fn get(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    _: Nothing,
) -> Answer<App> {
    let entry = call.gate.app_entry(&admin, &call.parameter).await?;
    ok(entry.into())
}

async fn create(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    body: AppSettings,
) -> Answer<App, 201> {
    let settings = without_reply_fields(body);
    let visit = Some(call.visit.as_ref());
    let entry = call.gate.add_app(&admin, visit, settings).await?;
    ok(entry.into())
}

async fn change(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    body: AppSettings,
) -> Answer<App> {
    let changes = without_reply_fields(body);
    let visit = Some(call.visit.as_ref());
    let name = &call.parameter;
    let entry = call.gate.change_app(&admin, visit, name, changes).await?;
    ok(entry.into())
}

async fn delete(
    call: Call,
    ServerAdministrator(admin): ServerAdministrator,
    _: Nothing,
) -> Answer<(), 204> {
    let visit = Some(call.visit.as_ref());
    call.gate.remove_app(&admin, visit, &call.parameter).await?;
    ok(())
}

/// So that a script can send back what it has read.
fn without_reply_fields(mut body: AppSettings) -> AppSettings {
    body.remove("kind");
    body.remove("problem");
    body.remove("listening_on");
    body
}
