//! DUMB in a browser: the page cookie, the hand-off, embedded services and the provider screen.

use crate::tests::gate::streams::connect;
use crate::tests::prelude::*;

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
    let rig = Rig::with_dialect(Sqlite, "dumb").await;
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
    let api = "/api/config/ /API/config/ /apiconfig/ /%61pi/logs /ui/a/../../api/logs \
        /process/processes /auth/users";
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
    let rig = Rig::with_dialect(Sqlite, "dumb").await;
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
    rig.disable("alice").await;
    browser.get("/ui/sonarr/").await.expect(401);
}

#[tokio::test]
async fn doorwards_sign_out_ends_a_session_from_dumbs_form() {
    let rig = Rig::with_dialect(Sqlite, "dumb").await;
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
    let rig = Rig::with_dialect(Sqlite, "dumb").await;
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
    let rig = Rig::with_dialect(Sqlite, "dumb").await;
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
    let rig = Rig::with_dialect(Sqlite, "dumb").await;
    let (browser, _) = signed_in_browser(&rig).await;
    browser.set_cookie("dumb_ui_service", "sonarr");
    let reply = browser.post("/api/v3/command?a=1").await.expect(307);
    assert_eq!(reply.header("location"), "/ui/sonarr/api/v3/command?a=1");
    browser.get("/api/config/").await.expect(401);
    browser.set_cookie("dumb_ui_service", "..");
    browser.get("/api/v3/series").await.expect(401);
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

#[tokio::test]
async fn the_provider_screen_says_where_to_go() {
    let rig = Rig::with_dialect(Sqlite, "dumb").await;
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
