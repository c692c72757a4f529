//! The native API. A handler parses, calls `identity`, and shapes the reply.

mod account;
mod audit;
mod catalogue;
mod guards;
mod keys;
mod organizations;
mod passkeys;
mod providers;
mod sign_in;
mod sso;
mod users;
pub(crate) mod wire;

use axum::Json;
use serde_json::Value;

use self::catalogue::Catalogue;
pub(crate) use self::sign_in::{FirstAdmin, SetupResult, cookies_at};
use crate::gate::{Call, Routes};

/// Their paths start below `/api/v1`.
pub(crate) fn routes() -> Routes {
    list(Catalogue::routes_only()).into_routes()
}

pub(crate) async fn document(_: Call) -> Json<Value> {
    Json(list(Catalogue::described()).into_document())
}

fn list(mut api: Catalogue) -> Catalogue {
    for part in [
        sign_in::list,
        account::list,
        keys::list,
        passkeys::list,
        sso::list,
        providers::list,
        users::list,
        organizations::list,
        audit::list,
    ] {
        part(&mut api);
    }
    api
}
