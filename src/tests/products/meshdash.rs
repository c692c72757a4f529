//! The MeshDash dialect.

use crate::model::Clock;
use crate::tests::prelude::*;

const KEY: &str = "0123456789abcdef0123456789abcdef";
const SETUP: &str = "POST /api/system/config/initial-setup";

fn signed(claims: Value) -> String {
    let token = jsonwebtoken::encode(
        &Default::default(),
        &claims,
        &jsonwebtoken::EncodingKey::from_secret(KEY.as_bytes()).unwrap(),
    );
    format!("access_token=Bearer {}", token.unwrap())
}

async fn set_up() -> (Rig, Client) {
    let rig = Rig::with_dialect(Sqlite, "meshdash").await;
    let client = rig.client();
    let body = json!({
        "username": "admin@example.com",
        "password": "securepassword",
        "AUTH_SECRET_KEY": KEY,
        "AUTH_TOKEN_EXPIRE_MINUTES": 100,
        "MESHTASTIC_SERIAL_PORT": "/dev/ttyACM0", "WEBSERVER_PORT": 8000,
    });
    assert!(
        client
            .send(SETUP, body)
            .await
            .expect(200)
            .set_cookie("access_token")
            .contains("; HttpOnly; Max-Age=6000;")
    );
    (rig, client)
}

fn settings(rig: &Rig) -> std::path::PathBuf {
    rig.folder.path().join("data/.mesh-dash_config")
}

#[tokio::test]
async fn the_published_page() {
    let (rig, admin) = set_up().await;
    assert_eq!(
        std::fs::read_to_string(settings(&rig)).unwrap(),
        "MESHTASTIC_SERIAL_PORT=/dev/ttyACM0\nWEBSERVER_PORT=8000\n"
    );
    assert_eq!(
        admin.send(SETUP, json!({})).await.expect(400).json()["detail"],
        "System already initialized"
    );
    assert_eq!(admin.get("/setup").await.header("location"), "/login");
    let client = rig.client();
    for path in ["/", "/map", "/api/nodes"] {
        assert_eq!(
            client.get(path).await.expect(302).header("location"),
            "/login"
        );
    }
    assert!(
        client
            .get("/login?error=%3Cb%3E")
            .await
            .expect(200)
            .text
            .contains("&#60;b&#62;")
    );
    let login = |password| {
        client
            .post("/login")
            .form(&[("username", "admin@example.com"), ("password", password)])
    };
    assert_eq!(
        login("wrong").await.expect(302).header("location"),
        "/login?error=Invalid+Credentials"
    );
    login("").await.expect(422);
    login("securepassword")
        .header("origin", "http://evil.test")
        .await
        .expect(403);
    assert_eq!(
        login("securepassword").await.expect(302).header("location"),
        "/"
    );
    let part = |name, value| {
        format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let multipart = format!(
        "{}{}--b--\r\n",
        part("username", "admin@example.com"),
        part("password", "securepassword")
    );
    assert_eq!(
        rig.client()
            .post("/login")
            .body("multipart/form-data; boundary=b", multipart)
            .await
            .header("location"),
        "/"
    );

    let cookie = client.cookie("access_token").unwrap();
    let bare = cookie.trim_matches('"');
    let with = async |name, value: &str| {
        rig.client()
            .get("/api/nodes")
            .header(name, value)
            .await
            .status
    };
    assert_eq!(with("cookie", &format!("access_token={cookie}")).await, 200);
    assert_eq!(with("cookie", &format!("access_token={bare}")).await, 200);
    assert_eq!(with("authorization", bare).await, 302);
    assert_eq!(
        client.get("/logout").await.expect(302).header("location"),
        "/login"
    );
    assert_eq!(with("cookie", &format!("access_token={bare}")).await, 302);
}

#[tokio::test]
async fn status_renews_a_cookie_under_half_its_life() {
    let (rig, admin) = set_up().await;
    assert_eq!(
        rig.client().get("/api/status").await.expect(200).json(),
        json!({ "api_status": "online", "public_mode": false, "is_system_ready": true })
    );
    for (minutes, renews) in [(49, false), (2, true), (49, false), (50, true)] {
        rig.advance(MINUTE * minutes);
        let reply = admin.get("/api/status?slot_id=1").await.expect(200);
        assert_eq!(
            (
                !reply.set_cookie("access_token").is_empty(),
                &reply.json()["target"]
            ),
            (renews, &json!("/api/status?slot_id=1"))
        );
    }
    rig.advance(MINUTE * 100);
    admin.get("/api/nodes").await.expect(302);
}

#[tokio::test]
async fn the_key_makes_a_bridge_token_for_loopback_and_nothing_else() {
    let (rig, _) = set_up().await;
    let now = rig.clock.now().seconds();
    let bridge = |life: i64| {
        rig.client().with(
            "cookie",
            &signed(json!({ "sub": "__c2_bridge__", "internal": true, "exp": now + life })),
        )
    };
    assert_eq!(
        bridge(30).get("/api/nodes").await.expect(200).json()["headers"]["remote-user"],
        "__c2_bridge__"
    );
    assert_eq!(bridge(30).status("GET /auth/me").await, 401);
    let forged = rig.client().with(
        "cookie",
        &signed(json!({ "sub": "admin@example.com", "exp": now + 30 })),
    );
    for refused in [
        bridge(0),
        bridge(3600),
        bridge(30).with("x-forwarded-for", "192.0.2.1"),
        forged,
    ] {
        refused.get("/api/nodes").await.expect(302);
    }
}

#[tokio::test]
async fn the_wizards_setup_refuses_line_breaks_and_strangers() {
    let rig = Rig::with_dialect(Sqlite, "meshdash").await;
    let body = |value| {
        json!({
            "adminUser": { "username": "admin", "password": "securepassword" },
            "configValues": { "A": value },
            "rawSelections": {},
        })
    };
    assert_eq!(rig.remote().get("/").await.header("location"), "/setup");
    assert!(
        rig.remote()
            .get("/setup")
            .await
            .expect(200)
            .text
            .contains("Setup token")
    );
    rig.remote().send(SETUP, body("1")).await.expect(403);
    rig.client()
        .send(SETUP, body("1\nPUBLIC_MODE=true"))
        .await
        .expect(400);
    assert!(!settings(&rig).exists());
    assert_eq!(
        rig.client().send(SETUP, body("1")).await.expect(200).json()["redirect"],
        "/"
    );
}

#[tokio::test]
async fn its_file_makes_the_admin_and_a_new_key_ends_the_sessions() {
    let mut rig = Rig::with_dialect(Sqlite, "meshdash").await;
    let restart = async |rig: &mut Rig, file: &str| {
        rig.stop().await;
        std::fs::write(settings(rig), file).unwrap();
        rig.start().await;
    };
    restart(
        &mut rig,
        "# mine\nINITIAL_ADMIN_USERNAME=root\nINITIAL_ADMIN_PASSWORD=\"securepassword\"\n",
    )
    .await;
    assert_eq!(
        std::fs::read_to_string(settings(&rig)).unwrap(),
        "# mine\nINITIAL_ADMIN_USERNAME=root\n"
    );
    let client = rig.client();
    client
        .post("/login")
        .form(&[("username", "root"), ("password", "securepassword")])
        .await;
    for (file, status) in [
        (String::new(), 200),
        (format!("AUTH_SECRET_KEY={KEY}"), 302),
    ] {
        restart(&mut rig, &file).await;
        client.at(&rig.client()).get("/").await.expect(status);
    }
}

#[tokio::test]
async fn in_public_mode_everyone_is_public_and_nothing_is_stored() {
    let rig = Rig::fresh(
        Sqlite,
        "dialect = 'meshdash'\nupstream = 'UPSTREAM'\npublic = true",
    )
    .await;
    assert_eq!(
        rig.remote().post("/api/nodes").await.expect(200).json()["headers"]["remote-user"],
        "public"
    );
    assert_eq!(rig.remote().get("/login").await.header("location"), "/");
    assert!(!rig.folder.path().join("data").exists());
}

#[tokio::test]
async fn its_screens_for_users_and_second_factors_refuse_and_say_where_to_go() {
    let (rig, admin) = set_up().await;
    rig.add("bob", Role::Viewer).await;
    for (route, place) in [
        ("POST /api/users", "/_doorward/admin"),
        ("PUT /api/users/bob/password", "/_doorward/admin"),
        ("PUT /api/users/bob/role", "/_doorward/admin"),
        ("PUT /api/users/bob/suspend", "/_doorward/admin"),
        ("PUT /api/users/bob/force-mfa", "/_doorward/admin"),
        ("DELETE /api/users/bob/mfa", "/_doorward/admin"),
        ("DELETE /api/users/bob", "/_doorward/admin"),
        ("POST /api/totp/setup", "/_doorward/account/security"),
        ("POST /api/totp/confirm", "/_doorward/account/security"),
        ("POST /api/totp/disable", "/_doorward/account/security"),
        ("POST /login/setup-totp", "/_doorward/account/security"),
        (
            "POST /login/confirm-totp-setup",
            "/_doorward/account/security",
        ),
    ] {
        let refusal = admin.send(route, json!({})).await.expect(403).json();
        assert!(
            refusal["detail"].as_str().unwrap().contains(place),
            "{route}"
        );
        assert_eq!(
            rig.client().send(route, json!({})).await.header("location"),
            "/login"
        );
    }
    admin
        .send("DELETE /api/%75sers/bob", json!({}))
        .await
        .expect(403);
}

#[tokio::test]
async fn without_a_backend_doorward_tells_roles_and_second_factors() {
    let (rig, admin) = set_up().await;
    rig.add("bob", Role::Viewer).await;
    let bob = rig.browser("bob").await;
    admin.get("/api/users").await.expect(200);
    bob.get("/api/users").await.expect(403);
    let me = bob.get("/api/account/me").await.expect(200).json();
    assert_eq!(
        [&me["username"], &me["role"], &me["totp_enabled"]],
        [&json!("bob"), &json!(2), &json!(false)]
    );

    let (secret, _) = rig.enrol("bob").await;
    let step = bob
        .post("/login")
        .form(&[("username", "bob"), ("password", PASSWORD)])
        .await
        .json();
    let code = rig.code(&secret);
    let fields = [
        ("preauth_token", step["preauth_token"].as_str().unwrap()),
        ("totp_code", &code),
    ];
    bob.post("/login/verify-totp")
        .form(&fields)
        .await
        .expect(200);
    assert_eq!(
        bob.get("/api/totp/status").await.expect(200).json(),
        json!({
            "enabled": true,
            "totp_enabled": true,
            "totp_available": true,
            "backup_codes_remaining": 10,
        })
    );
}

#[tokio::test]
async fn the_setup_token_moves_to_a_cookie_for_the_wizard() {
    let rig = Rig::with_dialect(Sqlite, "meshdash").await;
    let token = rig.identity().setup.mint_token().await.unwrap();
    let browser = rig.remote();
    browser
        .post("/setup")
        .form(&[("token", "wrong")])
        .await
        .expect(403);
    assert_eq!(
        browser
            .post("/setup")
            .form(&[("token", token.expose())])
            .await
            .header("location"),
        "/setup"
    );
    browser
        .send(
            SETUP,
            json!({ "username": "admin", "password": "securepassword" }),
        )
        .await
        .expect(200);
}

#[tokio::test]
async fn with_a_backend_its_api_is_closed_to_callers_without_an_account() {
    let settings = "[[app]]\nname = 'mesh'\ndialect = 'meshdash'\nupstream = 'UPSTREAM'\n\
        backend = 'mesh'\n\
        rule = [{ path = '/api/open/*', allow = 'anyone' }]";
    let rig = Rig::fresh(Sqlite, settings).await;
    for path in ["/api/nodes", "/api/users", "/api/open/x", "/%61pi/nodes"] {
        assert_eq!(rig.client().get(path).await.status, 302, "{path}");
    }
}
