//! The Dotnify dialect.

use crate::tests::prelude::*;

#[tokio::test]
async fn the_published_page() {
    let rig = Rig::with_dialect(Sqlite, "dotnify").await;
    let client = rig.client();
    let admin = json!({ "username": "admin", "password": "your-secure-password" });
    let me = async |client: &Client| {
        client
            .get("/api/auth/me")
            .header("content-type", "application/json")
            .await
            .expect(200)
            .json()
    };
    let state = |setup, name: Option<&str>| {
        json!({
            "ok": true,
            "data": { "setupRequired": setup, "authenticated": name.is_some(), "username": name },
        })
    };
    assert_eq!(me(&client).await, state(true, None));
    client.get("/api/zones").await.expect(401);
    client
        .send("POST /api/auth/login", admin.clone())
        .await
        .expect(401);
    assert_eq!(
        client.get("/api/auth/setup").await.expect(405).json(),
        json!({ "ok": false, "error": "Method not allowed" })
    );
    for (name, password, error) in [
        (
            "ab",
            "long enough",
            "Username must be at least 3 characters",
        ),
        ("admin", "short", "Password must be at least 8 characters"),
    ] {
        assert_eq!(
            client
                .send(
                    "POST /api/auth/setup",
                    json!({ "username": name, "password": password })
                )
                .await
                .expect(400)
                .json()["error"],
            error
        );
    }
    let made = client
        .send("POST /api/auth/setup", admin.clone())
        .await
        .expect(201)
        .json();
    assert_eq!(
        made,
        json!({
            "ok": true,
            "data": { "username": "admin", "createdAt": "2027-01-15T08:00:00.000Z" },
        })
    );
    client.post("/api/auth/setup").await.expect(409);
    assert_eq!(me(&client).await, state(false, None));

    for bad in [
        json!({ "username": "admin" }),
        json!({ "username": "admin", "password": "wrong" }),
    ] {
        client.send("POST /api/auth/login", bad).await.expect(401);
    }
    let login = async || {
        client
            .send("POST /api/auth/login", admin.clone())
            .await
            .expect(200)
            .json()["data"]["token"]
            .take()
    };
    let token = login().await;
    assert_eq!(
        crate::model::unhex(token.as_str().unwrap()).unwrap().len(),
        32
    );
    let first = client.bearer(&token);
    let second = client.bearer(&login().await);
    assert_eq!(me(&first).await, state(false, Some("admin")));
    assert!(
        first.get("/api/zones").await.expect(200).json()["headers"]
            .get("authorization")
            .is_none()
    );
    for caller in [&first, &first, &client] {
        assert_eq!(
            caller.post("/api/auth/logout").await.expect(200).json(),
            json!({ "ok": true, "data": { "loggedOut": true } })
        );
    }
    assert_eq!(
        first.get("/api/zones").await.expect(401).json()["error"],
        "Session expired or invalid"
    );
    rig.advance(DAY * 7 - MINUTE);
    second.get("/api/zones").await.expect(200);
    rig.advance(MINUTE);
    second.get("/api/zones").await.expect(401);
}

#[tokio::test]
async fn each_page_of_the_frontend_loads_without_a_credential_and_nothing_else_does() {
    let rig = Rig::with(Sqlite, "dialect = 'dotnify'\nupstream = 'UPSTREAM'").await;
    let stranger = rig.remote();
    for page in [
        "/providers",
        "/domains",
        "/domains/z1/records?providerId=1",
        "/zones",
        "/zones/z1/records",
    ] {
        assert_eq!(stranger.open(page).await.expect(200).json()["target"], page);
    }
    for route in [
        "GET /api/providers",
        "GET /domains/../api/zones",
        "GET /elsewhere",
        "POST /providers",
    ] {
        assert_eq!(
            stranger.send(route, Value::Null).await.status,
            401,
            "{route}"
        );
    }
}
