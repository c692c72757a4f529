use super::prelude::*;

on_both_engines!(the_published_page_with_all_its_error_codes);

const SHARED: &str = "your-secure-password";

/// The error's code, or else the body.
async fn ask(client: &Client, route: &str, body: Value) -> (u16, Value) {
    let reply = client.send(&route.replacen(' ', " /api/dashboard-auth", 1), body).await;
    let body = reply.json();
    (reply.status, body["error"].get("code").cloned().unwrap_or(body))
}

async fn refused(client: &Client, route: &str, body: Value, status: u16, code: &str) {
    assert_eq!(ask(client, route, body).await, (status, json!(code)), "{route}");
}

async fn done(client: &Client, route: &str, body: Value) -> Value {
    let (status, body) = ask(client, route, body).await;
    assert_eq!(status, 200, "{route}: {body}");
    body
}

async fn the_published_page_with_all_its_error_codes(engine: Engine) {
    let rig = Rig::speaking(engine, "codex-lb").await;
    let (owner, password, none) = (rig.client(), || json!({ "password": SHARED }), || Value::Null);
    assert_eq!(done(&owner, "GET /session", none()).await["authenticated"], true);
    assert_eq!(rig.remote().get("/api/accounts").await.expect(401).json()["error"]["code"], "bootstrap_required");
    refused(&owner, "POST /password/login", password(), 400, "password_not_configured").await;
    refused(&owner, "POST /password/setup", json!({ "password": "short" }), 400, "validation_error").await;
    refused(&rig.remote(), "POST /password/setup", password(), 401, "invalid_bootstrap_token").await;
    let made = owner.send("POST /api/dashboard-auth/password/setup", password()).await.expect(200);
    assert!(made.set_cookie("dashboard_session").ends_with("; HttpOnly; Max-Age=43200; Path=/; SameSite=Lax"));
    refused(&owner, "POST /password/setup", password(), 409, "password_already_configured").await;
    assert!(owner.get("/api/accounts").await.expect(200).json()["headers"].get("cookie").is_none());
    rig.client().get("/v1/models").await.expect(401);
    refused(&rig.client(), "POST /totp/setup/start", none(), 401, "authentication_required").await;
    refused(&owner, "POST /totp/disable", none(), 400, "totp_not_configured").await;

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
    done(&owner, "POST /totp/setup/confirm", json!({ "setupToken": setup["setupToken"], "code": rig.code(secret) }))
        .await;
    assert_eq!(done(&owner, "GET /session", none()).await["isTotpVerified"], true);
    refused(&owner, "POST /totp/setup/start", none(), 409, "totp_already_configured").await;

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
    assert_eq!(fields.map(|field| state[field].clone()), [true, false, true, false, true, false]);
    refused(&other, "POST /password/login", json!({ "password": "wrong" }), 401, "invalid_credentials").await;
    assert_eq!(done(&other, "POST /password/login", password()).await["totpRequiredOnLogin"], true);
    assert_eq!(other.get("/api/accounts").await.expect(401).json()["error"]["code"], "totp_required");
    refused(&other, "POST /totp/disable", none(), 401, "totp_required").await;
    for _ in 0..8 {
        refused(&other, "POST /totp/verify", json!({ "code": rig.code(secret) }), 400, "totp_invalid_code").await;
    }
    refused(&other, "POST /totp/verify", json!({ "code": "123456" }), 429, "rate_limit_exceeded").await;
    rig.advance(MINUTE);
    assert_eq!(done(&other, "POST /totp/verify", json!({ "code": rig.code(secret) })).await["authenticated"], true);
    other.get("/api/accounts").await.expect(200);

    done(&owner, "POST /password/change", json!({ "currentPassword": SHARED, "newPassword": "new-password" })).await;
    other.get("/api/accounts").await.expect(401);
    done(&owner, "POST /totp/disable", none()).await;
    let stolen = owner.cookie("dashboard_session").unwrap();
    done(&owner, "POST /logout", none()).await;
    other.set_cookie("dashboard_session", &stolen);
    other.get("/api/accounts").await.expect(401);
    done(&owner, "POST /password/login", json!({ "password": "new-password" })).await;
    refused(&owner, "DELETE /password", password(), 401, "invalid_credentials").await;
    done(&owner, "DELETE /password", json!({ "password": "new-password" })).await;
    rig.remote().get("/api/accounts").await.expect(200);

    rig.add("alice", Role::SuperAdmin).await;
    let token = rig.identity().mint_setup_token().await.unwrap();
    done(&rig.remote(), "POST /password/setup", json!({ "password": SHARED, "bootstrapToken": token.expose() })).await;
    rig.remote().get("/api/accounts").await.expect(401);
}

#[tokio::test]
async fn the_shared_password_never_locks_and_its_cookie_lasts_twelve_hours() {
    let rig = Rig::fresh(Sqlite, "dialect = 'codex-lb'\nupstream = 'UPSTREAM'\n[limits]\nlockout = true").await;
    let client = rig.client();
    done(&client, "POST /password/setup", json!({ "password": SHARED })).await;
    for _ in 0..4 {
        for _ in 0..7 {
            refused(&client, "POST /password/login", json!({ "password": "wrong" }), 401, "invalid_credentials").await;
        }
        done(&client, "POST /password/login", json!({ "password": SHARED })).await;
    }
    rig.advance(MINUTE * 719);
    client.get("/api/x").await.expect(200);
    rig.advance(MINUTE);
    client.get("/api/x").await.expect(401);
}
