//! The native API. A handler parses, calls `identity`, and shapes the reply.

mod account;
mod admin;
mod catalogue;
mod confirm;
mod guards;
mod openapi;
mod self_service;
mod setup;
mod sign_in;
mod sso;
mod tokens;
mod user_reply;
pub(crate) mod wire;

use axum::Json;
use serde_json::Value;

pub(crate) use self::admin::apps::App as AppReply;
pub(crate) use self::admin::clients::Client as ClientReply;
pub(crate) use self::admin::guest_links::GuestLink as GuestLinkReply;
use self::catalogue::Catalogue;
pub(crate) use self::setup::{FirstAdmin, SetupResult};
pub(crate) use self::tokens::cookies_at;
use crate::gate::{Call, Routes};

/// Their paths start below `/api/v1`.
pub(crate) fn routes() -> Routes {
    let mut api = Catalogue::routes_only();
    add_routes(&mut api);
    api.into_routes()
}

/// Like [`routes`], with those that exist only under `/_doorward`.
pub(crate) fn all_routes() -> Routes {
    let mut api = Catalogue::routes_only();
    add_all_routes(&mut api);
    api.into_routes()
}

/// The OpenAPI document.
pub(crate) async fn document(_: Call) -> Json<Value> {
    let mut api = Catalogue::described();
    add_all_routes(&mut api);
    Json(api.into_document())
}

fn add_all_routes(api: &mut Catalogue) {
    add_routes(api);
    admin::apps::add_routes(api);
    admin::clients::add_routes(api);
    admin::guest_links::add_routes(api);
}

fn add_routes(api: &mut Catalogue) {
    sign_in::add_routes(api);
    self_service::add_routes(api);
    setup::add_routes(api);
    account::profile::add_routes(api);
    account::totp::add_routes(api);
    account::keys::add_routes(api);
    account::passkeys::add_routes(api);
    sso::add_routes(api);
    admin::providers::add_routes(api);
    admin::users::add_routes(api);
    admin::organizations::add_routes(api);
    admin::audit::add_routes(api);
}
