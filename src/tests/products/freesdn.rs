//! The FreeSDN dialect.

use crate::identity::NewAccount;
use crate::tests::prelude::*;

const FREESDN: &str = "dialect = 'freesdn'\nupstream = 'UPSTREAM'\n";

#[tokio::test]
async fn the_frontend_loads_for_anyone_and_its_data_for_nobody() {
    let rig = Rig::with(Sqlite, FREESDN).await;
    for path in [
        "/users",
        "/sites/1/devices",
        "/voip",
        "/theme-init.js",
        "/sw.js",
        "/manifest.webmanifest",
        "/icon.svg",
    ] {
        rig.client().get(path).await.expect(200);
        rig.client().post(path).await.expect(401);
    }
    for path in [
        "/api/v1/sites/",
        "/metrics",
        "/sites/../api/v1/sites/",
        "/api/v1/setup/welcome",
    ] {
        rig.client().get(path).await.expect(401);
    }
}

#[tokio::test]
async fn without_a_backend_the_table_judges_roles() {
    let rig = Rig::with(Sqlite, &format!("{FREESDN}{NO_LIMIT}")).await;
    let mut callers = Vec::new();
    for (name, role) in [
        ("vera", Role::Viewer),
        ("otto", Role::Operator),
        ("sam", Role::SiteAdmin),
    ] {
        rig.add(name, role).await;
        callers.push(rig.api(name).await);
    }
    for (route, statuses) in [
        (
            "POST /api/v1/access_control/access/doors/1/unlock",
            [403, 200, 200],
        ),
        (
            "DELETE /api/v1/access_control/access/doors/1",
            [403, 403, 200],
        ),
        ("POST /api/v1/credentials/", [403, 403, 403]),
        ("POST /api/v1/cameras/1/ptz", [403, 200, 200]),
        ("POST /api/v1/cameras/1/2/ptz", [403, 403, 200]),
        ("POST /api/v1/cameras/1/stream-token", [200, 200, 200]),
        ("POST /api/v1/voip/phones/", [403, 403, 200]),
        (
            "POST /api/v1/notifications/in-app/read-all",
            [200, 200, 200],
        ),
        ("POST /api/v1/setup/complete", [403, 403, 403]),
        ("POST /api/v1/unheard-of", [403, 200, 200]),
        ("GET /api/v1/unheard-of", [200, 200, 200]),
        ("POST /api/v1/%75sers/", [403, 403, 403]),
    ] {
        let seen = join_all(
            callers
                .iter()
                .map(async |caller| caller.send(route, json!({})).await.status),
        )
        .await;
        assert_eq!(seen, statuses, "{route}");
    }
}

#[tokio::test]
async fn a_rule_can_open_one_route_of_each_agent() {
    let settings = "[[app]]\nname = 'default'\n\
        rule = [{ path = '/api/v1/agents/{*}/heartbeat', allow = 'anyone' }]\n";
    let rig = Rig::with(Sqlite, &format!("{settings}{FREESDN}")).await;
    rig.client()
        .post("/api/v1/agents/7/heartbeat")
        .await
        .expect(200);
    for path in [
        "7/approve",
        "7/8/heartbeat",
        "/heartbeat",
        "../heartbeat",
        "7%2F8/heartbeat",
        "7/heartbeat/more",
    ] {
        rig.client()
            .post(&format!("/api/v1/agents/{path}"))
            .await
            .expect(401);
    }
}

#[tokio::test]
async fn doorwards_own_sign_in_gives_the_frontend_its_cookies() {
    let rig = Rig::with(Sqlite, FREESDN).await;
    let browser = rig.browser("alice").await;
    let reply = browser
        .open("/_doorward/handoff?next=/sites")
        .await
        .expect(302);
    assert_eq!(reply.header("location"), "/sites");
    assert!(
        reply
            .set_cookie("freesdn_access")
            .contains("Path=/api/v1/;")
    );
    browser.get("/api/v1/users/").await.expect(200);
    let csrf = browser.cookie("freesdn_csrf").unwrap();
    browser
        .with("x-csrf-token", &csrf)
        .post("/api/v1/auth/logout")
        .await
        .expect(200);
    browser.get("/api/v1/sites/").await.expect(401);
}

#[tokio::test]
async fn an_account_without_an_email_has_an_empty_one_in_the_dialect_only() {
    let rig = Rig::with(Sqlite, FREESDN).await;
    let account = rig
        .identity()
        .accounts
        .add(&operator(), NewAccount::new("bob", None))
        .await
        .unwrap();
    let api = rig.api("alice").await;
    assert_eq!(
        api.get("/api/v1/users/?search=bob").await.json()["items"][0]["email"],
        ""
    );
    assert_eq!(
        api.call(&format!("GET /users/{}", account.id), Value::Null)
            .await
            .json()["email"],
        Value::Null
    );
}
