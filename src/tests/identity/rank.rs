//! Nobody gains rank by way of another feature, and nothing derived is stronger than its source.

use crate::model::{Passkey, Timestamp};
use crate::tests::prelude::*;

#[tokio::test]
async fn ones_own_email_takes_the_password() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    let api = rig.api("alice").await;
    let route = format!("PATCH /users/{}", rig.id("alice").await);
    let change = |email: &str, password: Option<&str>| {
        api.call(
            &route,
            json!({ "email": email, "current_password": password }),
        )
    };
    change("new@example.com", None).await.expect(403);
    change("new@example.com", Some("wrong")).await.expect(400);
    change("alice@example.com", None).await.expect(200);
    assert_eq!(
        change("new@example.com", Some(PASSWORD))
            .await
            .expect(200)
            .json()["email"],
        "new@example.com"
    );

    rig.store()
        .await
        .run("UPDATE accounts SET email_verified = FALSE")
        .await;
    change("new@example.com", None).await.expect(403);
    assert_eq!(
        change("new@example.com", Some(PASSWORD))
            .await
            .expect(200)
            .json()["is_verified"],
        true
    );
}

#[tokio::test]
async fn ones_own_email_takes_the_password_at_the_sign_in_host_too() {
    let rig = Rig::with(Sqlite, crate::tests::identity::handover::SETTINGS).await;
    let portal = rig.client().with("host", "auth.test");
    portal.sign_in("alice", PASSWORD).await.expect(303);
    let page = format!("/_doorward/admin/users/{}", rig.id("alice").await);
    let first = crate::model::FIRST_ORGANIZATION.to_string();
    let form = [
        ("do", "save"),
        ("role", "super_admin"),
        ("organization", &first),
        ("email", "new@example.com"),
    ];
    let email = async || {
        rig.identity()
            .accounts
            .named("alice")
            .await
            .unwrap()
            .email
            .unwrap()
    };

    assert!(
        portal
            .submit(&page, &form)
            .await
            .text
            .contains("current_password")
    );
    assert_eq!(email().await, "alice@example.com");
    let confirmed = [&form[..], &[("sure", "1"), ("current_password", PASSWORD)]].concat();
    portal.submit(&page, &confirmed).await.expect(303);
    assert_eq!(email().await, "new@example.com");
}

#[tokio::test]
async fn only_an_admin_gives_a_name_in_the_form_of_an_address() {
    let rig = Rig::with(
        Sqlite,
        &format!("dialect = 'dumb'\nupstream = 'UPSTREAM'\n{NO_LIMIT}"),
    )
    .await;
    rig.add("viewer", Role::Viewer).await;
    rig.change(
        "viewer",
        Changes {
            confined_to: Some("default".into()),
            ..Changes::default()
        },
    )
    .await;
    let user = |name: &str| json!({ "username": name, "password": PASSWORD });
    let add = async |by: &str, name: &str| {
        let tokens = rig
            .client()
            .send("POST /api/auth/login", user(by))
            .await
            .expect(200)
            .json();
        rig.client()
            .bearer(&tokens["access_token"])
            .send("POST /api/auth/users", user(name))
            .await
    };
    for name in [
        "ceo@example.com",
        "ceo\u{FF20}example.com",
        "ceo\u{FE6B}example.com",
    ] {
        assert!(
            add("viewer", name)
                .await
                .text
                .contains("your own verified email"),
            "{name}"
        );
        assert!(rig.identity().accounts.named(name).await.is_err());
    }
    add("viewer", "plain").await.expect(200);
    add("alice", "ceo@example.com").await.expect(200);
}

#[tokio::test]
async fn a_key_with_scopes_reaches_no_key_but_itself() {
    let rig = Rig::new(Sqlite).await;
    let api = rig.api("alice").await;
    let full = rig.key(&api, &[]).await;
    let scoped = rig.key(&api, &["app.default:read"]).await;
    let keys = full
        .call("GET /api-keys/", Value::Null)
        .await
        .expect(200)
        .json();
    let deletion = |scopes: Value| {
        let key = keys
            .as_array()
            .unwrap()
            .iter()
            .find(|key| key["scopes"] == scopes)
            .unwrap();
        format!("DELETE /api-keys/{}", key["id"].as_str().unwrap())
    };
    assert_eq!(scoped.status("GET /api-keys/").await, 403);
    assert_eq!(scoped.status(&deletion(json!([]))).await, 403);
    assert_eq!(
        scoped.status(&deletion(json!(["app.default:read"]))).await,
        204
    );
    scoped.get("/").await.expect(401);
    full.get("/").await.expect(200);
}

#[tokio::test]
async fn an_admins_logout_all_revokes_keys() {
    let rig = Rig::new(Sqlite).await;
    let bob = rig.add("bob", Role::Viewer).await.id;
    let key = rig.key(&rig.api("bob").await, &[]).await;
    key.get("/").await.expect(200);
    assert_eq!(
        rig.api("alice")
            .await
            .status(&format!("POST /users/{bob}/logout-all"))
            .await,
        200
    );
    key.get("/").await.expect(401);
}

#[tokio::test]
async fn no_passkey_outlasts_a_shared_password() {
    let rig = Rig::fresh(
        Sqlite,
        &format!("dialect = 'codex-lb'\nupstream = 'UPSTREAM'\n{NO_LIMIT}"),
    )
    .await;
    let password = json!({ "password": PASSWORD });
    let owner = rig.client();
    owner
        .send("POST /api/dashboard-auth/password/setup", password.clone())
        .await
        .expect(200);
    let api = rig.api("codex-lb").await.with("host", "localhost");
    api.call("POST /auth/passkeys/options", password)
        .await
        .expect(403);

    // As an earlier release could leave it.
    let store = rig.store().await;
    let account = rig.id("codex-lb").await;
    let passkey = Passkey {
        id: uuid::Uuid::new_v4(),
        account,
        credential_id: "00".into(),
        host: "localhost".into(),
        name: "Old".into(),
        data: "{}".into(),
        created_at: Timestamp::default(),
        last_used_at: None,
    };
    let mut tx = store.write().await.unwrap();
    tx.save_passkey(&passkey).await.unwrap();
    tx.commit().await.unwrap();
    store
        .run("UPDATE accounts SET has_passkey = TRUE, backup_codes = 'sealed'")
        .await;

    rig.identity()
        .accounts
        .set_password(&operator(), account, &"Another-horse-10".into())
        .await
        .unwrap();
    assert!(
        store
            .texts("SELECT name AS t FROM passkeys")
            .await
            .is_empty()
    );
    let account = rig.identity().accounts.named("codex-lb").await.unwrap();
    assert!(!account.has_second_factor() && account.backup_codes.is_none());
}
