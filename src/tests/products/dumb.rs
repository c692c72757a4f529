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
    let rig = Rig::speaking(engine, "dumb").await;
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
    let listed = json!({ "users": [{ "username": "admin", "disabled": false }, { "username": "read only", "disabled": true }] });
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
    let rig = Rig::speaking(engine, "dumb").await;
    let (local, remote) = (rig.client(), rig.remote());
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
    let rig = Rig::speaking(Sqlite, "dumb").await;
    let first = rig
        .client()
        .send("POST /auth/setup", user("admin"))
        .await
        .json();
    let refresh = |pair: &Value| rig.client().send("POST /auth/refresh", pair.clone());
    let (_, again) = (
        refresh(&first).await.expect(200),
        refresh(&first).await.expect(200).json(),
    );
    let latest = refresh(&again).await.expect(200).json();
    rig.advance(Duration::from_secs(31));
    refresh(&first).await.expect(401);
    refresh(&latest).await.expect(401);
}

#[tokio::test]
async fn a_socket_takes_its_token_from_the_query_and_a_bad_one_is_closed_with_1008() {
    let rig = Rig::speaking(Sqlite, "dumb").await;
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

const PAGE_COOKIE: &str = "doorward_page";

/// A browser that has signed in on DUMB's own form, and the tokens in its storage.
async fn signed_in_browser(rig: &Rig) -> (Client, Value) {
    rig.add("alice", Role::SuperAdmin).await;
    let browser = rig.client();
    let credentials = json!({ "username": "alice", "password": PASSWORD });
    let reply = browser
        .send("POST /api/auth/login", credentials)
        .await
        .expect(200);
    assert!(
        reply
            .set_cookie(PAGE_COOKIE)
            .contains("; HttpOnly; Max-Age=3600; Path=/;")
    );
    (browser, reply.json())
}

#[tokio::test]
async fn the_page_cookie_opens_pages_and_embedded_services_but_not_the_api() {
    let rig = Rig::speaking(Sqlite, "dumb").await;
    let (browser, pair) = signed_in_browser(&rig).await;
    for path in [
        "/settings",
        "/metrics",
        "/ui/sonarr/",
        "/service/ui/sonarr/api/v3/series",
    ] {
        let seen = browser.get(path).await.expect(200).json();
        assert_eq!(seen["headers"]["remote-user"], "alice");
        assert!(seen["headers"].get("cookie").is_none());
        rig.client().get(path).await.expect(401);
    }
    let api = "/api/config/ /API/config/ /apiconfig/ /%61pi/logs /ui/a/../../api/logs /process/processes /auth/users";
    for path in api.split(' ') {
        assert_eq!(browser.get(path).await.status, 401, "{path}");
    }
    assert_eq!(browser.status("GET /auth/me").await, 401);
    browser.post("/settings").await.expect(401);
    browser.post("/ui/sonarr/api/v3/command").await.expect(200);
    browser
        .post("/ui/sonarr/api/v3/command")
        .header("origin", "http://other.test")
        .await
        .expect(403);
    assert!(connect(&browser, "/ui/sonarr/signalr", None).await.is_ok());
    assert_eq!(
        connect(&browser, "/ui/sonarr/signalr", Some("http://other.test"))
            .await
            .err(),
        Some(403)
    );
    for socket in ["/ws/status", "/signalr"] {
        assert_eq!(connect(&browser, socket, None).await.err(), Some(401));
    }

    // Both are in the cache by now, and neither stands in for the other.
    rig.client()
        .bearer(&pair["access_token"])
        .get("/api/config/")
        .await
        .expect(200);
    rig.client()
        .bearer(&json!(browser.cookie(PAGE_COOKIE)))
        .get("/api/config/")
        .await
        .expect(401);
    browser.set_cookie(PAGE_COOKIE, pair["access_token"].as_str().unwrap());
    browser.get("/settings").await.expect(401);
}

#[tokio::test]
async fn the_page_cookie_ends_with_its_token_and_its_session() {
    let rig = Rig::speaking(Sqlite, "dumb").await;
    let (browser, pair) = signed_in_browser(&rig).await;
    rig.advance(MINUTE * 50);
    let verify = || {
        browser.send(
            "POST /api/auth/verify",
            json!({ "token": pair["access_token"] }),
        )
    };
    assert!(
        verify()
            .await
            .set_cookie(PAGE_COOKIE)
            .contains("Max-Age=600;")
    );
    assert_eq!(
        verify()
            .header("origin", "http://other.test")
            .await
            .set_cookie(PAGE_COOKIE),
        ""
    );
    browser.get("/ui/sonarr/").await.expect(200);
    rig.advance(MINUTE * 10);
    browser.get("/ui/sonarr/").await.expect(401);
    browser
        .send("POST /api/auth/refresh", pair.clone())
        .await
        .expect(200);
    browser.get("/ui/sonarr/").await.expect(200);
    rig.set_disabled("alice", true).await;
    browser.get("/ui/sonarr/").await.expect(401);
}

#[tokio::test]
async fn doorwards_sign_out_ends_a_session_from_dumbs_form() {
    let rig = Rig::speaking(Sqlite, "dumb").await;
    let (browser, pair) = signed_in_browser(&rig).await;
    assert!(
        browser
            .open("/_doorward/logout")
            .await
            .expect(200)
            .text
            .contains("alice")
    );
    browser.submit("/_doorward/logout", &[]).await.expect(303);
    browser.get("/ui/sonarr/").await.expect(401);
    browser
        .send("POST /api/auth/refresh", pair)
        .await
        .expect(401);
}

#[tokio::test]
async fn after_a_hand_off_only_the_frontends_tokens_open_the_api() {
    let rig = Rig::speaking(Sqlite, "dumb").await;
    rig.add("alice", Role::SuperAdmin).await;
    let browser = rig.browser("alice").await;
    browser.get("/api/config/").await.expect(200);
    assert!(
        browser
            .open("/_doorward/handoff")
            .await
            .expect(200)
            .text
            .contains("dumb_remember_me")
    );
    browser.get("/api/config/").await.expect(401);
    assert_eq!(connect(&browser, "/ws/logs", None).await.err(), Some(401));
    browser.get("/ui/sonarr/").await.expect(200);
    browser.submit("/_doorward/logout", &[]).await.expect(303);
    browser.get("/ui/sonarr/").await.expect(401);
}

#[tokio::test]
async fn the_frontends_open_files_do_not_lead_a_stranger_to_a_service() {
    let rig = Rig::speaking(Sqlite, "dumb").await;
    rig.add("alice", Role::SuperAdmin).await;
    let steering = [
        ("cookie", "dumb_ui_service=sonarr"),
        ("referer", "http://nas.lan/ui/sonarr/"),
        ("referer", "http://nas.lan/a/../service/ui/sonarr"),
        ("referrer", "http://nas.lan/services/Sonarr"),
    ];
    for path in ["/", "/login", "/assets/app.js", "/images/dumb-logo.png"] {
        rig.client().get(path).await.expect(200);
        for (name, value) in steering {
            let status = rig.client().get(path).header(name, value).await.status;
            assert!(matches!(status, 307 | 401), "{path} with {value}: {status}");
        }
    }
    rig.client()
        .get("/_nuxt/app.js")
        .header("cookie", "dumb_ui_service=sonarr")
        .await
        .expect(200);
    let reload = rig
        .client()
        .open("/services/Sonarr")
        .header("cookie", "dumb_ui_service=sonarr")
        .await
        .expect(302);
    assert_eq!(reload.header("location"), "/login");
    assert!(reload.set_cookie("dumb_ui_service").contains("Max-Age=0"));
}

#[tokio::test]
async fn a_services_call_at_the_root_is_sent_to_its_own_folder() {
    let rig = Rig::speaking(Sqlite, "dumb").await;
    let (browser, _) = signed_in_browser(&rig).await;
    browser.set_cookie("dumb_ui_service", "sonarr");
    let reply = browser.post("/api/v3/command?a=1").await.expect(307);
    assert_eq!(reply.header("location"), "/ui/sonarr/api/v3/command?a=1");
    browser.get("/api/config/").await.expect(401);
    browser.set_cookie("dumb_ui_service", "..");
    browser.get("/api/v3/series").await.expect(401);
}

#[tokio::test]
async fn the_provider_screen_says_where_to_go() {
    let rig = Rig::speaking(Sqlite, "dumb").await;
    let (browser, pair) = signed_in_browser(&rig).await;
    let admin = browser.bearer(&pair["access_token"]);
    assert_eq!(
        admin.get("/api/auth/provider").await.expect(200).json()["mode"],
        "local"
    );
    rig.client().get("/api/auth/provider").await.expect(401);
    for route in [
        "PUT /api/auth/provider",
        "POST /auth/oidc/test",
        "POST /api/integrations/authelia/link-dumb",
    ] {
        let refusal = admin
            .send(route, json!({ "mode": "hybrid" }))
            .await
            .expect(400)
            .json();
        assert!(
            refusal["detail"]
                .as_str()
                .unwrap()
                .contains("/_doorward/admin/providers")
        );
    }
    admin
        .send("PUT /apiauth/provider", json!({ "mode": "hybrid" }))
        .await
        .expect(403);
}

#[tokio::test]
async fn its_api_cannot_be_reached_as_an_embedded_service() {
    let rig = Rig::with(Sqlite, "dialect = 'dumb'\nupstream = 'UPSTREAM'").await;
    let browser = rig.client();
    browser
        .send(
            "POST /api/auth/login",
            json!({ "username": "alice", "password": PASSWORD }),
        )
        .await
        .expect(200);
    for (path, status) in [
        ("/ui/dumb_api_service/scalar", 200),
        ("/ui/dumb_api_service/config/", 403),
        ("/ui/DUMB_api_service/scalar/../config/", 403),
        ("/service/ui/dumb_api_service/auth/users", 403),
    ] {
        browser.get(path).await.expect(status);
    }
}
