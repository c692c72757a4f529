//! The Codex-LB dialect.

use crate::identity::AddressLimit;
use crate::model::Source;
use crate::store::Setting;
use crate::tests::prelude::*;

on_both_engines!(the_published_page_with_all_its_error_codes);

const SHARED: &str = "your-secure-password";

/// The error's code, or else the body.
async fn ask(client: &Client, route: &str, body: Value) -> (u16, Value) {
    let reply = client
        .send(&route.replacen(' ', " /api/dashboard-auth", 1), body)
        .await;
    let body = reply.json();
    (
        reply.status,
        body["error"].get("code").cloned().unwrap_or(body),
    )
}

async fn refused(client: &Client, route: &str, body: Value, status: u16, code: &str) {
    assert_eq!(
        ask(client, route, body).await,
        (status, json!(code)),
        "{route}"
    );
}

async fn done(client: &Client, route: &str, body: Value) -> Value {
    let (status, body) = ask(client, route, body).await;
    assert_eq!(status, 200, "{route}: {body}");
    body
}

async fn the_published_page_with_all_its_error_codes(engine: Engine) {
    let rig = Rig::with_dialect(engine, "codex-lb").await;
    let owner = rig.client();
    let password = || json!({ "password": SHARED });
    let none = || Value::Null;
    assert_eq!(
        done(&owner, "GET /session", none()).await["authenticated"],
        true
    );
    assert_eq!(
        rig.remote().get("/api/accounts").await.expect(401).json()["error"]["code"],
        "bootstrap_required"
    );
    refused(
        &owner,
        "POST /password/login",
        password(),
        400,
        "password_not_configured",
    )
    .await;
    refused(
        &owner,
        "POST /password/setup",
        json!({ "password": "short" }),
        400,
        "validation_error",
    )
    .await;
    refused(
        &rig.remote(),
        "POST /password/setup",
        password(),
        401,
        "invalid_bootstrap_token",
    )
    .await;
    let made = owner
        .send("POST /api/dashboard-auth/password/setup", password())
        .await
        .expect(200);
    assert!(
        made.set_cookie("dashboard_session")
            .ends_with("; HttpOnly; Max-Age=43200; Path=/; SameSite=Lax")
    );
    refused(
        &owner,
        "POST /password/setup",
        password(),
        409,
        "password_already_configured",
    )
    .await;
    assert!(
        owner.get("/api/accounts").await.expect(200).json()["headers"]
            .get("cookie")
            .is_none()
    );
    rig.client().get("/v1/models").await.expect(401);
    refused(
        &rig.client(),
        "POST /totp/setup/start",
        none(),
        401,
        "authentication_required",
    )
    .await;
    refused(
        &owner,
        "POST /totp/disable",
        none(),
        400,
        "totp_not_configured",
    )
    .await;

    let setup = done(&owner, "POST /totp/setup/start", none()).await;
    let secret = setup["secret"].as_str().unwrap();
    refused(
        &owner,
        "POST /totp/setup/confirm",
        json!({ "setupToken": setup["setupToken"], "code": "abcdef" }),
        400,
        "totp_invalid_code",
    )
    .await;
    done(
        &owner,
        "POST /totp/setup/confirm",
        json!({ "setupToken": setup["setupToken"], "code": rig.code(secret) }),
    )
    .await;
    assert_eq!(
        done(&owner, "GET /session", none()).await["isTotpVerified"],
        true
    );
    refused(
        &owner,
        "POST /totp/setup/start",
        none(),
        409,
        "totp_already_configured",
    )
    .await;

    let other = rig.client();
    let state = done(&other, "GET /session", none()).await;
    let fields = [
        "isPasswordConfigured",
        "isPasswordVerified",
        "isTotpConfigured",
        "isTotpVerified",
        "isTotpRequiredOnLogin",
        "totpRequiredOnLogin",
    ];
    assert_eq!(
        fields.map(|field| state[field].clone()),
        [true, false, true, false, true, false]
    );
    refused(
        &other,
        "POST /password/login",
        json!({ "password": "wrong" }),
        401,
        "invalid_credentials",
    )
    .await;
    assert_eq!(
        done(&other, "POST /password/login", password()).await["totpRequiredOnLogin"],
        true
    );
    assert_eq!(
        other.get("/api/accounts").await.expect(401).json()["error"]["code"],
        "totp_required"
    );
    refused(&other, "POST /totp/disable", none(), 401, "totp_required").await;
    for _ in 0..8 {
        refused(
            &other,
            "POST /totp/verify",
            json!({ "code": rig.code(secret) }),
            400,
            "totp_invalid_code",
        )
        .await;
    }
    refused(
        &other,
        "POST /totp/verify",
        json!({ "code": "123456" }),
        429,
        "rate_limit_exceeded",
    )
    .await;
    rig.advance(MINUTE);
    assert_eq!(
        done(
            &other,
            "POST /totp/verify",
            json!({ "code": rig.code(secret) })
        )
        .await["authenticated"],
        true
    );
    other.get("/api/accounts").await.expect(200);

    done(
        &owner,
        "POST /password/change",
        json!({ "currentPassword": SHARED, "newPassword": "new-password" }),
    )
    .await;
    other.get("/api/accounts").await.expect(401);
    done(&owner, "POST /totp/disable", none()).await;
    let stolen = owner.cookie("dashboard_session").unwrap();
    done(&owner, "POST /logout", none()).await;
    other.set_cookie("dashboard_session", &stolen);
    other.get("/api/accounts").await.expect(401);
    done(
        &owner,
        "POST /password/login",
        json!({ "password": "new-password" }),
    )
    .await;
    refused(
        &owner,
        "DELETE /password",
        password(),
        401,
        "invalid_credentials",
    )
    .await;
    done(
        &owner,
        "DELETE /password",
        json!({ "password": "new-password" }),
    )
    .await;
    rig.remote().get("/api/accounts").await.expect(200);

    rig.add("alice", Role::SuperAdmin).await;
    let token = rig.identity().setup.mint_token().await.unwrap();
    done(
        &rig.remote(),
        "POST /password/setup",
        json!({ "password": SHARED, "bootstrapToken": token.expose() }),
    )
    .await;
    rig.remote().get("/api/accounts").await.expect(401);
}

#[tokio::test]
async fn the_shared_password_never_locks_and_its_cookie_lasts_twelve_hours() {
    let rig = Rig::fresh(
        Sqlite,
        "dialect = 'codex-lb'\nupstream = 'UPSTREAM'\n[limits]\nlockout = true",
    )
    .await;
    let client = rig.client();
    done(
        &client,
        "POST /password/setup",
        json!({ "password": SHARED }),
    )
    .await;
    for _ in 0..4 {
        for _ in 0..7 {
            refused(
                &client,
                "POST /password/login",
                json!({ "password": "wrong" }),
                401,
                "invalid_credentials",
            )
            .await;
        }
        done(
            &client,
            "POST /password/login",
            json!({ "password": SHARED }),
        )
        .await;
    }
    rig.advance(MINUTE * 719);
    client.get("/api/x").await.expect(200);
    rig.advance(MINUTE);
    client.get("/api/x").await.expect(401);
}

/// A rig whose shared password is set, and the browser that set it.
async fn with_password() -> (Rig, Client) {
    let rig = Rig::with_dialect(Sqlite, "codex-lb").await;
    let owner = rig.client();
    done(
        &owner,
        "POST /password/setup",
        json!({ "password": SHARED }),
    )
    .await;
    (rig, owner)
}

/// A rig whose shared password was removed.
async fn standing_open() -> Rig {
    let (rig, owner) = with_password().await;
    done(&owner, "DELETE /password", json!({ "password": SHARED })).await;
    rig.remote().get("/api/accounts").await.expect(200);
    rig
}

#[tokio::test]
async fn the_settings_show_our_totp_and_refuse_what_would_have_no_effect() {
    let (rig, owner) = with_password().await;
    let save = async |document: Value| owner.send("PUT /api/settings", document).await;
    let totp = async || {
        let shown = owner.get("/api/settings").await.expect(200).json();
        [
            shown["totpConfigured"].clone(),
            shown["totpRequiredOnLogin"].clone(),
        ]
    };
    assert_eq!(totp().await, [false, false]);
    assert!(
        save(json!({ "totpRequiredOnLogin": true }))
            .await
            .expect(400)
            .text
            .contains("Enable TOTP")
    );

    let setup = done(&owner, "POST /totp/setup/start", Value::Null).await;
    let code = rig.code(setup["secret"].as_str().unwrap());
    done(
        &owner,
        "POST /totp/setup/confirm",
        json!({ "secret": setup["secret"], "code": code }),
    )
    .await;
    assert_eq!(totp().await, [true, true]);
    for name in ["totpRequiredOnLogin", "totp_required_on_login"] {
        assert!(
            save(json!({ name: false }))
                .await
                .expect(400)
                .text
                .contains("Disable")
        );
    }
    assert!(
        save(json!({ "guestAccessEnabled": true }))
            .await
            .expect(403)
            .text
            .contains("doorward user add")
    );
    for route in [
        "POST /guest/password",
        "DELETE /guest/password",
        "POST /guest/login",
    ] {
        refused(
            &owner,
            route,
            json!({ "password": SHARED }),
            403,
            "forbidden",
        )
        .await;
    }

    let unchanged = json!({
        "totpRequiredOnLogin": true,
        "guestAccessEnabled": false,
        "dashboardSessionTtlSeconds": 43_200,
        "other": 1,
    });
    assert_eq!(
        save(unchanged).await.expect(200).json()["body"],
        r#"{"other":1}"#
    );
    rig.remote().get("/api/settings").await.expect(401);
    rig.remote()
        .send("PUT /api/settings", json!({ "totpRequiredOnLogin": false }))
        .await
        .expect(401);
}

#[tokio::test]
async fn a_saved_session_life_holds_for_later_sign_ins() {
    let (rig, owner) = with_password().await;
    let life = |seconds: Value| json!({ "dashboardSessionTtlSeconds": seconds });
    for bad in [
        json!(3540),
        json!(3601),
        json!(-7200),
        json!("7200"),
        json!(366 * 86_400),
        json!(u64::MAX),
    ] {
        owner.send("PUT /api/settings", life(bad)).await.expect(400);
    }
    rig.add("vera", Role::Viewer).await;
    let vera = rig.browser("vera").await;
    vera.send("PUT /api/settings", life(json!(7200)))
        .await
        .expect(403);
    let saved = owner
        .send("PUT /api/settings", life(json!(7200)))
        .await
        .expect(200)
        .json();
    assert_eq!(saved["dashboardSessionTtlSeconds"], 7200);

    let later = rig.client();
    let login = later
        .send(
            "POST /api/dashboard-auth/password/login",
            json!({ "password": SHARED }),
        )
        .await;
    assert!(
        login
            .set_cookie("dashboard_session")
            .contains("Max-Age=7200;")
    );
    rig.advance(MINUTE * 119);
    later.get("/api/accounts").await.expect(200);
    rig.advance(MINUTE);
    later.get("/api/accounts").await.expect(401);
    owner.get("/api/accounts").await.expect(200);
}

#[tokio::test]
async fn another_account_is_told_where_its_own_password_is_changed() {
    let (rig, _) = with_password().await;
    rig.add("alice", Role::SuperAdmin).await;
    let alice = rig.browser("alice").await;
    let change = json!({ "currentPassword": PASSWORD, "newPassword": "new-password" });
    let refusal = alice
        .send("POST /api/dashboard-auth/password/change", change)
        .await
        .expect(403);
    assert!(refusal.text.contains("/_doorward/"));
}

#[tokio::test]
async fn a_password_from_the_operator_closes_an_open_app() {
    let rig = standing_open().await;
    let account = rig.id("codex-lb").await;
    rig.identity()
        .accounts
        .set_password(&operator(), account, &SHARED.into())
        .await
        .unwrap();
    rig.remote().get("/api/accounts").await.expect(401);
}

#[tokio::test]
async fn a_password_from_a_reset_link_closes_an_open_app() {
    let rig = standing_open().await;
    let account = rig.id("codex-lb").await;
    let link = rig
        .identity()
        .reset_links
        .make(&operator(), account)
        .await
        .unwrap();
    let (_, token) = link.expose().split_once("token=").unwrap();
    rig.identity()
        .recovery
        .reset_password(
            &Source::default(),
            &Default::default(),
            AddressLimit::Attempts,
            token,
            &SHARED.into(),
        )
        .await
        .unwrap();
    rig.remote().get("/api/accounts").await.expect(401);
}

#[tokio::test]
async fn an_app_that_was_left_open_with_a_password_is_closed_at_start() {
    let (mut rig, _) = with_password().await;
    rig.stop().await;
    let store = rig.store().await;
    let mut tx = store.write().await.unwrap();
    tx.set(Setting::Open("default"), "off").await.unwrap();
    tx.commit().await.unwrap();
    rig.start().await;
    rig.remote().get("/api/accounts").await.expect(401);
}
