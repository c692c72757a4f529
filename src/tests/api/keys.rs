//! API keys: their number, lifetime and scopes.

use crate::tests::prelude::*;

on_both_engines!(
    sixty_keys_at_once_make_fifty,
    a_key_expires_and_its_use_is_noted
);

async fn sixty_keys_at_once_make_fifty(engine: Engine) {
    let rig = Rig::new(engine).await;
    let api = rig.api("alice").await;
    let replies = join_all((0..60).map(|_| {
        api.call("POST /api-keys/", json!({ "name": "k" }))
            .into_future()
    }))
    .await;
    assert_eq!(
        (Reply::count(&replies, 201), Reply::count(&replies, 409)),
        (50, 10)
    );
}

async fn a_key_expires_and_its_use_is_noted(engine: Engine) {
    let rig = Rig::new(engine).await;
    let api = rig.api("alice").await;
    let made = api
        .call(
            "POST /api-keys/",
            json!({ "name": "k", "expires_in_days": 1 }),
        )
        .await
        .json();
    let key = rig
        .client()
        .with("x-api-key", made["key"].as_str().unwrap());
    assert!(
        made["key"]
            .as_str()
            .unwrap()
            .starts_with(made["key_prefix"].as_str().unwrap())
            && made["last_used"].is_null()
    );
    assert!(!key.get("/").await.expect(200).text.contains("fk_"));
    let listed = api.call("GET /api-keys/", Value::Null).await.json();
    assert!(listed[0]["last_used"].is_string() && listed[0].get("key").is_none());
    key.call("POST /api-keys/", json!({ "name": "k" }))
        .await
        .expect(403);
    rig.advance(DAY);
    key.get("/").await.expect(401);
}

#[tokio::test]
async fn scopes_are_a_ceiling_under_the_owners_present_role() {
    let rig = Rig::with(Sqlite, "dialect = 'freesdn'\nupstream = 'UPSTREAM'").await;
    rig.add("bob", Role::SiteAdmin).await;
    let bob = rig.api("bob").await;
    for scope in ["user:delete", "*", "app.other:read"] {
        bob.call("POST /api-keys/", json!({ "name": "k", "scopes": [scope] }))
            .await
            .expect(403);
    }
    let reach = async |key: &Client| {
        let routes = [
            "GET /api/v1/devices/",
            "DELETE /api/v1/devices/1",
            "GET /api/v1/other",
            "POST /api/v1/other",
        ];
        join_all(routes.map(async |route| key.send(route, Value::Null).await.status)).await
    };
    let reader = rig.key(&bob, &["device:read"]).await;
    let deleter = rig.key(&bob, &["device:delete"]).await;
    let full = rig.key(&bob, &[]).await;
    assert_eq!(reach(&reader).await, [200, 403, 403, 403]);
    assert_eq!(reach(&deleter).await, [403, 200, 403, 403]);
    assert_eq!(reach(&rig.key(&bob, &["device:*"]).await).await, [403; 4]);
    assert_eq!(
        reach(&rig.key(&bob, &["app.default:read"]).await).await,
        [403, 403, 200, 403]
    );
    assert_eq!(reach(&full).await, [200; 4]);
    assert_eq!(
        reader.get("/api/v1/devices/").await.json()["headers"]["remote-scopes"],
        "device:read"
    );
    rig.change(
        "bob",
        Changes {
            role: Some(Role::Viewer),
            ..Changes::default()
        },
    )
    .await;
    assert_eq!(reach(&deleter).await, [403; 4]);
    assert_eq!(reach(&full).await, [200, 403, 200, 403]);
}

#[tokio::test]
async fn a_scoped_key_writes_users_but_makes_no_peer_of_its_owner() {
    let rig = Rig::new(Sqlite).await;
    let key = rig
        .key(&rig.api("alice").await, &["user:create", "user:update"])
        .await;
    let user = |role| {
        json!({
            "email": "n@example.com",
            "username": "new",
            "password": PASSWORD,
            "role": role,
        })
    };
    key.call("POST /users/", user("super_admin"))
        .await
        .expect(403);
    let made = key
        .call("POST /users/", user("viewer"))
        .await
        .expect(201)
        .json();
    key.call(
        &format!("PATCH /users/{}", rig.id("alice").await),
        json!({ "email": "thief@example.com" }),
    )
    .await
    .expect(403);
    assert_eq!(
        key.status(&format!("DELETE /users/{}", made["id"].as_str().unwrap()))
            .await,
        403
    );
}
