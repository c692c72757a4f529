//! Stands between FreeSDN's frontend and the native API. The frontend takes ids from our replies to
//! its backend, so they must be the ones that the backend has.

use axum::response::Response;
use bytes::Bytes;
use http::Method;
use http::uri::PathAndQuery;
use serde_json::Value;
use uuid::Uuid;

use crate::gate::{Call, Route, Visit};
use crate::identity::Result;
use crate::identity::backends::OrganizationIds;
use crate::model::{Account, parse_json, parse_stored_json};
use crate::web::reply;

const ORGANIZATIONS: &str = "/api/v1/organizations";

pub(super) async fn translate(call: Call, route: Route) -> Response {
    answer(call, route)
        .await
        .unwrap_or_else(|error| reply::native(&error))
}

async fn answer(call: Call, route: Route) -> Result<Response> {
    let backends = &call.identity().backends;
    let app = call.visit.app.name();
    let ids = backends.organization_ids(app).await?;
    let response = route.answer(with_our_ids(&call, &ids)).await;
    if !response.status().is_success() {
        return Ok(response);
    }
    let (head, body) = response.into_parts();
    // The reply is our own, and whole in memory already.
    let body = axum::body::to_bytes(body, usize::MAX)
        .await
        .unwrap_or_default();
    let Ok(mut json) = parse_stored_json(&body) else {
        return Ok(Response::from_parts(head, body.into()));
    };
    sync_backend(&call, &json).await?;
    // The backend may just have been asked for its organization for the first time.
    let ids = backends.organization_ids(app).await.unwrap_or(ids);
    to_backend_ids(&mut json, &ids);
    Ok(Response::from_parts(head, json.to_string().into()))
}

/// Writes the rows that the frontend will ask the backend about next.
async fn sync_backend(call: &Call, reply: &Value) -> Result<()> {
    let Some(backend) = &call.visit.app.backend else {
        return Ok(());
    };
    let identity = call.identity();
    let path = call.visit.path().trim_end_matches('/');
    if path.starts_with(ORGANIZATIONS) && !call.visit.only_reads() {
        let Some(id) = uuid(&reply["id"]) else {
            return Ok(());
        };
        return identity.backends.push_organization(backend, id).await;
    }
    let account = match (&call.visit.method, path) {
        (&Method::GET, "/api/v1/auth/me") => own_account(call).await?,
        (&Method::POST, "/api/v1/users" | "/api/v1/setup/admin") => {
            created_account(call, reply).await
        }
        _ => None,
    };
    if let Some(account) = account {
        // Sign-in must work while the backend does not. The account's first request there will
        // report the failure.
        let _ = identity.backends.credential(backend, &account).await;
    }
    Ok(())
}

/// The caller's account, if their sign-in counts in this app.
async fn own_account(call: &Call) -> Result<Option<Account>> {
    let me = call.signed_in().await?;
    let me = me.filter(|me| call.visit.app.has_member(me.caller()));
    Ok(me.map(|me| me.account().clone()))
}

/// The account that `reply` says was created, if it can have a row in this app's backend.
async fn created_account(call: &Call, reply: &Value) -> Option<Account> {
    let username = reply["username"].as_str().unwrap_or_default();
    let account = call.identity().accounts.named(username).await.ok()?;
    let app = call.visit.app.name();
    let can_have_row = account.organization.is_some() && !account.confined_away_from(app);
    can_have_row.then_some(account)
}

/// The request as the native API takes it.
fn with_our_ids(call: &Call, ids: &OrganizationIds) -> Call {
    let ours = |text: &str| text.parse().ok().map(|id| ids.ours(id).to_string());
    let mut visit = Visit::clone(&call.visit);
    if let Some(id) = call.query("organization_id").as_deref().and_then(ours) {
        visit.target = with_organization(&visit.target, &id).unwrap_or(visit.target);
    }
    let parameter = match ours(&call.parameter) {
        Some(id) if visit.path().starts_with(ORGANIZATIONS) => id,
        _ => call.parameter.clone(),
    };
    let body = body_with_our_ids(&call.body, ids).unwrap_or_else(|| call.body.clone());
    Call::new(
        call.gate.clone(),
        visit,
        call.headers.clone(),
        body,
        parameter,
    )
}

fn with_organization(target: &PathAndQuery, id: &str) -> Option<PathAndQuery> {
    let others = form_urlencoded::parse(target.query()?.as_bytes())
        .filter(|(name, _)| name != "organization_id");
    let mut query = form_urlencoded::Serializer::new(String::new());
    query
        .extend_pairs(others)
        .append_pair("organization_id", id);
    format!("{}?{}", target.path(), query.finish()).parse().ok()
}

fn body_with_our_ids(body: &[u8], ids: &OrganizationIds) -> Option<Bytes> {
    let mut json: Value = parse_json(body).ok()?;
    let field = json.get_mut("organization_id")?;
    *field = ids.ours(uuid(field)?).to_string().into();
    Some(json.to_string().into())
}

/// Puts the backend's organization ids into a reply, and an empty address in place of none.
fn to_backend_ids(json: &mut Value, ids: &OrganizationIds) {
    match json {
        Value::Array(items) => {
            for item in items {
                to_backend_ids(item, ids);
            }
        }
        Value::Object(fields) => {
            for (name, value) in fields {
                match (name.as_str(), uuid(value)) {
                    ("id" | "organization_id", Some(id)) => {
                        *value = ids.theirs(id).to_string().into()
                    }
                    // The Users page takes each address for text.
                    ("email", _) if value.is_null() => *value = "".into(),
                    ("items" | "user", _) => to_backend_ids(value, ids),
                    _ => {}
                }
            }
        }
        _ => {}
    }
}

fn uuid(value: &Value) -> Option<Uuid> {
    value.as_str()?.parse().ok()
}
