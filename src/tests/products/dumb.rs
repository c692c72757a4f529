//! DUMB's API: setup, user management, refresh and sockets.

use futures_util::StreamExt;
use tokio_tungstenite::tungstenite::Message;

use crate::tests::gate::streams::{connect, echo};
use crate::tests::prelude::*;

on_both_engines!(
    the_published_page_from_setup_to_user_management,
    sign_in_is_skipped_and_switched_for_this_app_only
);

fn user(name: &str) -> Value {
    json!({ "username": name, "password": "yourpassword" })
}

async fn status(client: &Client) -> [Value; 3] {
    let status = client.get("/auth/status").await.expect(200).json();
    ["enabled", "has_users", "setup_skipped"].map(|field| status[field].clone())
}

async fn the_published_page_from_setup_to_user_management(engine: Engine) {
    let rig = Rig::with_dialect(engine, "dumb").await;
    let client = rig.client();
    assert_eq!(status(&client).await, [false; 3]);
    client.post("/api/auth/enable").await.expect(400);
    assert_eq!(
        (
            client.get("/api/x").await.status,
            rig.remote().get("/api/x").await.status
        ),
        (200, 401)
    );
    rig.remote()
        .send("POST /api/auth/setup", user("admin"))
        .await
        .expect(403);
    for bad in [
        user("ab"),
        json!({ "username": "admin", "password": "short" }),
        json!({}),
    ] {
        client.send("POST /api/auth/setup", bad).await.expect(422);
    }
    let made = client
        .send("POST /api/auth/setup", user("admin"))
        .await
        .expect(200)
        .json();
    assert_eq!(made["message"], "User created successfully");
    client
        .send("POST /api/auth/setup", user("other"))
        .await
        .expect(400);
    assert_eq!(status(&client).await, [true, true, false]);

    client
        .send("POST /api/auth/login", user("nobody"))
        .await
        .expect(401);
    let pair = client
        .send("POST /api/auth/login", user("admin"))
        .await
        .expect(200)
        .json();
    let claims: Value =
        jsonwebtoken::dangerous::insecure_decode_claims(pair["access_token"].as_str().unwrap())
            .unwrap();
    assert_eq!(
        [&claims["sub"], &claims["type"], &claims["exp"]],
        [&json!("admin"), &json!("access"), &json!(1_800_003_600)]
    );
    let verify = async |token: &Value| {
        client
            .send("POST /api/auth/verify", json!({ "token": token }))
            .await
            .expect(200)
            .json()
    };
    assert_eq!(
        verify(&pair["access_token"]).await,
        json!({ "valid": true, "username": "admin" })
    );
    assert_eq!(verify(&pair["refresh_token"]).await["valid"], false);
    client.post("/auth/verify").await.expect(422);
    let admin = client.bearer(&pair["access_token"]);
    assert!(
        admin.get("/api/process/processes").await.expect(200).json()["headers"]
            .get("authorization")
            .is_none()
    );
    assert_eq!(
        client
            .get("/api/auth/users")
            .await
            .expect(401)
            .header("www-authenticate"),
        "Bearer"
    );

    admin
        .send("PUT /api/auth/users/admin", json!({ "disabled": true }))
        .await
        .expect(400);
    admin
        .send("DELETE /api/auth/users/admin", Value::Null)
        .await
        .expect(400);
    admin
        .send("POST /api/auth/users", user("read only"))
        .await
        .expect(200);
    admin
        .send("POST /api/auth/users", user("READ ONLY"))
        .await
        .expect(400);
    admin
        .send("POST /api/auth/users", user("x"))
        .await
        .expect(422);
    let theirs = client
        .send("POST /auth/login", user("read only"))
        .await
        .expect(200)
        .json();
    let peer = client.bearer(&theirs["access_token"]);
    peer.send("PUT /api/auth/users/admin", json!({ "disabled": true }))
        .await
        .expect(403);
    peer.send("POST /api/auth/users", user("third"))
        .await
        .expect(200);
    peer.send("DELETE /api/auth/users/third", Value::Null)
        .await
        .expect(200);
    assert_eq!(
        (
            admin.status("GET /auth/me").await,
            admin.status("GET /users").await
        ),
        (200, 401)
    );
    admin
        .send(
            "PUT /api/auth/users/read%20only",
            json!({ "disabled": true }),
        )
        .await
        .expect(200);
    let listed = json!({
        "users": [
            { "username": "admin", "disabled": false },
            { "username": "read only", "disabled": true },
        ],
    });
    assert_eq!(admin.get("/api/auth/users").await.json(), listed);
    peer.get("/api/x").await.expect(403);
    client
        .send("POST /api/auth/login", user("read only"))
        .await
        .expect(403);
    client
        .send("POST /api/auth/refresh", theirs)
        .await
        .expect(401);
    for method in ["PUT", "DELETE"] {
        admin
            .send(
                &format!("{method} /api/auth/users/nobody"),
                json!({ "disabled": true }),
            )
            .await
            .expect(404);
    }
    rig.advance(MINUTE * 60);
    assert_eq!(
        admin.get("/api/x").await.expect(401).json()["detail"],
        "Token expired"
    );
}

async fn sign_in_is_skipped_and_switched_for_this_app_only(engine: Engine) {
    let rig = Rig::with_dialect(engine, "dumb").await;
    let local = rig.client();
    let remote = rig.remote();
    remote.post("/api/auth/skip-setup").await.expect(403);
    local.post("/api/auth/skip-setup").await.expect(200);
    assert_eq!(status(&local).await, [false, false, true]);
    remote.get("/api/x").await.expect(200);
    let admin = remote.bearer(
        &local
            .send("POST /auth/setup", user("admin"))
            .await
            .expect(200)
            .json()["access_token"],
    );
    local.post("/api/auth/skip-setup").await.expect(400);
    remote.get("/api/x").await.expect(401);

    rig.add("viewer", Role::Viewer).await;
    let viewer = remote
        .send(
            "POST /auth/login",
            json!({ "username": "viewer", "password": PASSWORD }),
        )
        .await
        .json();
    remote
        .bearer(&viewer["access_token"])
        .post("/auth/disable")
        .await
        .expect(403);
    local.post("/auth/disable").await.expect(401);
    admin.post("/auth/disable").await.expect(200);
    remote.get("/api/x").await.expect(200);
    remote
        .send("POST /auth/users", user("stranger"))
        .await
        .expect(401);
    local
        .send("POST /auth/users", user("friend"))
        .await
        .expect(200);
    assert_eq!(local.status("GET /users").await, 401);
    remote.post("/auth/enable").await.expect(200);
    remote.get("/api/x").await.expect(401);
}

#[tokio::test]
async fn a_refresh_may_come_twice_within_thirty_seconds() {
    let rig = Rig::with_dialect(Sqlite, "dumb").await;
    let first = rig
        .client()
        .send("POST /auth/setup", user("admin"))
        .await
        .json();
    let refresh = |pair: &Value| rig.client().send("POST /auth/refresh", pair.clone());
    refresh(&first).await.expect(200);
    let again = refresh(&first).await.expect(200).json();
    let latest = refresh(&again).await.expect(200).json();
    rig.advance(Duration::from_secs(31));
    refresh(&first).await.expect(401);
    refresh(&latest).await.expect(401);
}

#[tokio::test]
async fn a_socket_takes_its_token_from_the_query_and_a_bad_one_is_closed_with_1008() {
    let rig = Rig::with_dialect(Sqlite, "dumb").await;
    let pair = rig
        .client()
        .send("POST /auth/setup", user("admin"))
        .await
        .json();
    let target = format!(
        "/ws/status?a=1&token={}",
        pair["access_token"].as_str().unwrap()
    );
    assert_eq!(
        echo(&mut connect(&rig.client(), &target, None).await.unwrap()).await,
        "/ws/status?a=1 ping"
    );
    rig.client().get(&target).await.expect(401);
    let closing = connect(&rig.client(), "/ws/status?token=bad", None)
        .await
        .unwrap()
        .next()
        .await;
    assert!(
        matches!(closing, Some(Ok(Message::Close(Some(frame)))) if u16::from(frame.code) == 1008)
    );
}
