//! Handing a sign-in over from the sign-in host to an app's host.

use crate::tests::prelude::*;

on_both_engines!(a_code_works_once_at_its_own_host_in_its_own_browser);

pub const SETTINGS: &str = "public_url = 'http://auth.test'
    app = [{ name = 'a', host = 'a.lan', upstream = 'UPSTREAM' }, \
        { name = 'b', host = '192.0.2.1:81', upstream = 'UPSTREAM' }]";

/// Follows the reply's redirect with the cookies of `client`, whose host it must name.
async fn follow(client: &Client, reply: &Reply) -> Reply {
    let location = reply.header("location");
    client
        .open(crate::model::Origin::split(location).map_or(location, |(_, target)| target))
        .await
}

/// Gives the browser that is signed in at `portal` its session at `app`.
pub async fn hand_over(portal: &Client, app: &Client) {
    let mut reply = app.open("/").await;
    for client in [portal, app, portal, app] {
        reply = follow(client, &reply).await;
    }
    assert_eq!(reply.expect(303).header("location"), "/");
}

async fn a_code_works_once_at_its_own_host_in_its_own_browser(engine: Engine) {
    let rig = Rig::with(engine, SETTINGS).await;
    let at = |host| rig.client().with("host", host);
    let portal = at("auth.test");
    let a = at("a.lan");
    let b = at("192.0.2.1:81");
    let asked = a.open("/x?y=1").await;
    assert_eq!(
        asked.header("location"),
        "http://auth.test/_doorward/login?next=http%3A%2F%2Fa.lan%2Fx%3Fy%3D1"
    );
    portal.sign_in("alice", PASSWORD).await.expect(303);
    let code = async |app: &Client, asked: &Reply| {
        follow(&portal, &follow(app, &follow(&portal, asked).await).await).await
    };

    let stolen = code(&a, &asked).await;
    follow(&at("a.lan"), &stolen).await.expect(400);
    follow(&a, &stolen).await.expect(401);
    let fresh = code(&a, &asked).await;
    assert_eq!(
        follow(&a, &fresh).await.expect(303).header("location"),
        "/x?y=1"
    );
    let repeated = follow(&a, &fresh).await.expect(302);
    assert_eq!(repeated.set_cookie("doorward_session"), "");
    assert!(
        follow(&portal, &asked)
            .await
            .expect(508)
            .text
            .contains("going in circles")
    );
    follow(&b, &code(&b, &b.open("/").await).await)
        .await
        .expect(303);
    assert_eq!(
        [
            a.get("/").await.status,
            b.get("/").await.status,
            a.with("host", "192.0.2.1:81").get("/").await.status
        ],
        [200, 200, 401]
    );

    a.submit("/_doorward/logout", &[]).await.expect(303);
    assert_eq!(
        (b.get("/").await.status, portal.status("GET /auth/me").await),
        (401, 401)
    );
}

#[tokio::test]
async fn only_the_sign_in_host_has_the_pages_and_only_apps_are_handed_to() {
    let rig = Rig::with(Sqlite, SETTINGS).await;
    let portal = rig.client().with("host", "auth.test");
    let app = rig.client().with("host", "a.lan");
    app.sign_in("alice", PASSWORD).await.expect(404);
    assert_eq!(app.status("GET /setup/status").await, 404);
    portal.sign_in("alice", PASSWORD).await.expect(303);
    for next in [
        "http://evil.test/",
        "http://a.lan.evil.test/",
        "http://a.lan@evil.test/",
        "http://192.0.2.1:82/",
    ] {
        assert_eq!(
            portal
                .open(&format!("/_doorward/login?next={next}"))
                .await
                .header("location"),
            "/"
        );
        portal
            .open(&format!(
                "/_doorward/handover?browser={}&next={next}",
                "a".repeat(64)
            ))
            .await
            .expect(400);
    }
    let api = rig.client().with("host", "auth.test").bearer(
        &portal
            .call(
                "POST /auth/login",
                json!({ "login": "alice", "password": PASSWORD }),
            )
            .await
            .json()["access_token"],
    );
    api.with("host", "a.lan").get("/").await.expect(401);
    let key = rig.key(&api, &["app.a:read"]).await;
    assert_eq!(
        (
            key.with("host", "a.lan").get("/").await.status,
            key.with("host", "192.0.2.1:81").get("/").await.status
        ),
        (200, 403)
    );
}
