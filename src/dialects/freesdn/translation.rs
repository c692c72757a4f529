//! Stands between FreeSDN's frontend and the native API. The frontend takes ids from our replies to its backend, so
//! they must be the ones that the backend has.

use axum::response::Response;
use bytes::Bytes;
use http::Method;
use http::uri::PathAndQuery;
use serde_json::Value;
use uuid::Uuid;

use crate::gate::{Call, Route, Visit};
use crate::identity::Result;
use crate::identity::backends::OrganizationIds;
use crate::model::{parse_json, parse_stored_json};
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
    tell_backend(&call, &json).await?;
    // The backend may just have been asked for its organization for the first time.
    let ids = backends.organization_ids(app).await.unwrap_or(ids);
    reshape(&mut json, &ids);
    Ok(Response::from_parts(head, json.to_string().into()))
}

/// Has the rows in place that the frontend will ask the backend about next.
async fn tell_backend(call: &Call, reply: &Value) -> Result<()> {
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
        (&Method::GET, "/api/v1/auth/me") => {
            let me = call.signed_in().await?;
            me.filter(|me| call.visit.app.counts_in(me.caller()))
                .map(|me| me.account().clone())
        }
        (&Method::POST, "/api/v1/users" | "/api/v1/setup/admin") => {
            let account = identity
                .accounts
                .named(reply["username"].as_str().unwrap_or_default())
                .await
                .ok();
            account.filter(|account| {
                account.organization.is_some() && !account.confined_away_from(call.visit.app.name())
            })
        }
        _ => None,
    };
    if let Some(account) = account {
        // Sign-in must work while the backend does not. The account's first request there will report the failure.
        let _ = identity.backends.credential(backend, &account).await;
    }
    Ok(())
}

/// The request as the native API takes it.
fn with_our_ids(call: &Call, ids: &OrganizationIds) -> Call {
    let ours = |text: &str| text.parse().ok().map(|id| ids.ours(id).to_string());
    let mut visit = Visit::clone(&call.visit);
    if let Some(id) = call.query("organization_id").as_deref().and_then(ours) {
        visit.target = with_organization(&visit.target, &id).unwrap_or(visit.target);
    }
    let parameter = ours(&call.parameter).filter(|_| visit.path().starts_with(ORGANIZATIONS));
    let parameter = parameter.unwrap_or_else(|| call.parameter.clone());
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

fn reshape(json: &mut Value, ids: &OrganizationIds) {
    match json {
        Value::Array(items) => items.iter_mut().for_each(|item| reshape(item, ids)),
        Value::Object(fields) => {
            for (name, value) in fields {
                match (name.as_str(), uuid(value)) {
                    ("id" | "organization_id", Some(id)) => {
                        *value = ids.theirs(id).to_string().into()
                    }
                    // The Users page takes each address for text.
                    ("email", _) if value.is_null() => *value = "".into(),
                    ("items" | "user", _) => reshape(value, ids),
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
