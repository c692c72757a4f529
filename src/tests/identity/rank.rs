//! Nobody gains rank by way of another feature, and nothing derived is stronger than its source.

use axum::Json;

use crate::model::{Passkey, Provider, Timestamp};
use crate::tests::prelude::*;

const THEIRS: &str = "https://theirs.example.com";
const OURS: &str = "https://ours.example.com";

/// A provider, and the admins who edit it. It is never dialled.
struct Edited {
    rig: Rig,
    id: uuid::Uuid,
}

impl Edited {
    async fn made_by_boss(mut fields: Value) -> Self {
        let rig = Rig::with(
            Sqlite,
            &format!("sso_allowed_networks = ['127.0.0.0/8']\n{NO_LIMIT}"),
        )
        .await;
        rig.add("boss", Role::OrgAdmin).await;
        rig.add("peer", Role::OrgAdmin).await;
        fields["name"] = "P".into();
        fields["slug"] = "p".into();
        fields["protocol"] = "oidc".into();
        let made = rig
            .api("boss")
            .await
            .call("POST /auth/sso/providers", fields)
            .await
            .expect(201)
            .json();
        Self {
            id: made["id"].as_str().unwrap().parse().unwrap(),
            rig,
        }
    }

    /// Returns the one admin for whom it speaks afterwards, or `None` if it has no limit.
    async fn edit(&self, admin: &str, fields: Value) -> Option<uuid::Uuid> {
        let route = format!("PATCH /auth/sso/providers/{}", self.id);
        self.rig
            .api(admin)
            .await
            .call(&route, fields)
            .await
            .expect(200);
        self.rig
            .identity()
            .providers
            .get(&operator(), self.id)
            .await
            .unwrap()
            .limited_author
    }
}

#[tokio::test]
async fn a_providers_limit_stays_until_no_host_of_its_authors_is_left() {
    let provider =
        Edited::made_by_boss(json!({ "oidc_issuer": THEIRS, "oidc_discovery_url": THEIRS })).await;
    let boss = Some(provider.rig.id("boss").await);
    for fields in [
        json!({ "ldap_use_tls": false }),
        json!({ "oidc_issuer": OURS, "limited_hosts": ["other"] }),
        json!({ "oidc_discovery_url": "http://THEIRS.example.com.:8080/other" }),
        json!({ "oidc_discovery_url": null, "ldap_url": "ldap://Theirs.Example.Com" }),
        json!({ "oidc_issuer": null, "ldap_url": null }),
        json!({ "oidc_issuer": THEIRS }),
    ] {
        assert_eq!(
            provider.edit("alice", fields.clone()).await,
            boss,
            "{fields}"
        );
    }
    assert_eq!(
        provider.edit("alice", json!({ "oidc_issuer": OURS })).await,
        None
    );
    assert!(
        !provider
            .rig
            .client()
            .get("/_doorward/openapi.json")
            .await
            .text
            .contains("limited_hosts")
    );
}

#[tokio::test]
async fn an_authors_redirect_uris_go_with_the_limit() {
    let extras = json!({ "allowed_redirect_uris": [THEIRS, "http://localhost:7000/back"] });
    let provider =
        Edited::made_by_boss(json!({ "oidc_issuer": THEIRS, "extra_settings": extras })).await;
    assert_eq!(
        provider.edit("alice", json!({ "oidc_issuer": OURS })).await,
        None
    );
    let identity = provider.rig.identity();
    let stored = identity
        .providers
        .get(&operator(), provider.id)
        .await
        .unwrap();
    assert_eq!(
        identity
            .provider_lookup
            .extra_settings(&stored)
            .unwrap()
            .allowed_redirect_uris,
        ["http://localhost:7000/back"]
    );
}

#[tokio::test]
async fn an_oidc_sign_in_clears_no_wrong_directory_password() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    let provider = crate::tests::support::provider::Provider::start(rig.clock.clone()).await;
    let admin = rig.api("alice").await;
    let mut settings = provider.settings("p");
    settings["extra_settings"] = json!({ "allowed_redirect_uris": ["http://listed.test/back"] });
    admin
        .call("POST /auth/sso/providers", settings)
        .await
        .expect(201);
    let directory = json!({ "name": "D", "slug": "d", "protocol": "ldap" });
    admin
        .call("POST /auth/sso/providers", directory)
        .await
        .expect(201);
    let sign_in = async || {
        let begun = authorize(&rig.client(), "http://listed.test/back")
            .await
            .expect(200)
            .json();
        let claims = json!({ "sub": "ann", "email": "ann@example.com" });
        let back = provider.authorize(begun["authorize_url"].as_str().unwrap(), claims);
        let body = json!({ "state": back.state, "code": back.code });
        rig.client()
            .call("POST /auth/sso/oidc/callback", body)
            .await
            .expect(200);
    };
    sign_in().await;
    let store = rig.store().await;
    store
        .run(
            "INSERT INTO links SELECT p.id, 'entry', l.account_id, '', l.created_at
             FROM providers p, links l WHERE p.slug = 'd'",
        )
        .await;

    for _ in 0..4 {
        rig.client().sign_in("ann", "wrong").await.expect(401);
    }
    sign_in().await;
    rig.client().sign_in("ann", "wrong").await.expect(401);
    rig.client().sign_in("ann", "wrong").await.expect(423);
}

#[tokio::test]
async fn on_loopback_the_port_tells_a_providers_hosts_apart() {
    let provider = Edited::made_by_boss(json!({ "oidc_issuer": "http://127.0.0.1:7001" })).await;
    let boss = Some(provider.rig.id("boss").await);
    assert_eq!(
        provider
            .edit(
                "alice",
                json!({ "oidc_issuer": "https://localhost:7001/x" })
            )
            .await,
        boss
    );
    assert_eq!(
        provider
            .edit("alice", json!({ "oidc_issuer": "http://127.0.0.1:7002" }))
            .await,
        None
    );
}

#[tokio::test]
async fn a_provider_from_before_hosts_were_recorded_counts_all_its_addresses() {
    let provider = Edited::made_by_boss(json!({})).await;
    let boss = Some(provider.rig.id("boss").await);
    let settings = r#"UPDATE providers SET settings = '{"name": "P", "oidc_issuer": "https://a.example.com",
                      "oidc_discovery_url": "https://b.example.com"}'"#;
    provider.rig.store().await.run(settings).await;
    assert_eq!(
        provider.edit("alice", json!({ "oidc_issuer": OURS })).await,
        boss
    );
    assert_eq!(
        provider
            .edit("alice", json!({ "oidc_discovery_url": OURS }))
            .await,
        None
    );
}

#[tokio::test]
async fn a_peers_edit_does_not_make_a_provider_speak_for_the_peer() {
    let provider =
        Edited::made_by_boss(json!({ "oidc_issuer": THEIRS, "oidc_discovery_url": THEIRS })).await;
    let boss = Some(provider.rig.id("boss").await);
    let peer = Some(provider.rig.id("peer").await);
    let nobody = Some(Provider::NO_ADMIN);
    assert_eq!(
        provider
            .edit("peer", json!({ "name": "Renamed", "oidc_issuer": THEIRS }))
            .await,
        boss
    );
    assert_eq!(
        provider.edit("peer", json!({ "oidc_issuer": OURS })).await,
        nobody
    );
    assert_eq!(
        provider
            .edit("boss", json!({ "oidc_client_id": "c" }))
            .await,
        nobody
    );
    let elsewhere =
        json!({ "oidc_issuer": "https://peers.example.com", "oidc_discovery_url": null });
    assert_eq!(provider.edit("peer", elsewhere).await, peer);
}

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

/// Gives the server the provider `p`, which answers discovery and nothing else.
async fn add_provider(rig: &Rig, listed: &[&str]) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let discovery = json!({ "issuer": url, "authorization_endpoint": url, "token_endpoint": url, "jwks_uri": url });
    let router = axum::Router::new().fallback(async move || Json(discovery));
    tokio::spawn(async move { axum::serve(listener, router).await });
    let fields = json!({
        "name": "P", "status": "active", "oidc_issuer": url, "oidc_client_id": "c",
        "extra_settings": { "allowed_redirect_uris": listed },
    });
    let fields = fields.as_object().unwrap().clone();
    rig.identity()
        .providers
        .add(&operator(), "p", crate::model::Protocol::Oidc, None, fields)
        .await
        .unwrap();
}

async fn authorize(client: &Client, redirect_uri: &str) -> Reply {
    client
        .call(
            "POST /auth/sso/oidc/authorize",
            json!({ "provider_slug": "p", "redirect_uri": redirect_uri }),
        )
        .await
}

#[tokio::test]
async fn the_apis_flow_never_takes_the_pages_callback() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    let listed = [
        "http://localhost/_doorward/sso/callback",
        "http://localhost/%5Fdoorward/sso/callback/?x",
    ];
    add_provider(&rig, &listed).await;
    let client = rig.client().with("host", "localhost");
    for uri in listed {
        authorize(&client, uri).await.expect(400);
    }
    client
        .submit("/_doorward/sso", &[("provider", "p")])
        .await
        .expect(303);
}

#[tokio::test]
async fn the_apis_usual_callbacks_hold_only_where_no_other_app_can_read_them() {
    let with_portal = crate::tests::identity::handover::SETTINGS;
    for (settings, host, callback_host, status) in [
        ("", "localhost", "localhost", 200),
        (
            "dialect = 'freesdn'\nupstream = 'UPSTREAM'",
            "localhost",
            "localhost",
            200,
        ),
        (with_portal, "auth.test", "auth.test", 200),
        ("upstream = 'UPSTREAM'", "localhost", "localhost", 400),
        (
            "upstream = 'UPSTREAM'\npublic_url = 'http://app.test'",
            "app.test",
            "app.test",
            400,
        ),
        (
            "trusted_proxies = ['127.0.0.1']",
            "localhost",
            "localhost",
            400,
        ),
    ] {
        let rig = Rig::with(Sqlite, settings).await;
        add_provider(&rig, &["http://listed.test/back"]).await;
        let client = rig.client().with("host", host);
        let reply = authorize(&client, &format!("http://{callback_host}/auth/callback")).await;
        assert_eq!(reply.status, status, "{settings} at {host}");
        authorize(&client, "http://listed.test/back")
            .await
            .expect(200);
    }
}

#[tokio::test]
async fn any_use_spends_a_state() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    add_provider(&rig, &["http://listed.test/back"]).await;
    let script = rig.client();
    let browser = rig.client().with("sec-fetch-site", "same-origin");
    let finish = |client: &Client, body: Value| client.call("POST /auth/sso/oidc/callback", body);
    for misuse in [
        "none",
        "wrong door",
        "wrong door, with an error",
        "wrong browser",
        "no code",
    ] {
        let state = authorize(&script, "http://listed.test/back")
            .await
            .expect(200)
            .json()["state"]
            .take();
        let page = format!("/_doorward/sso/callback?state={}", state.as_str().unwrap());
        let whole = json!({ "state": state, "code": "c" });
        match misuse {
            "wrong door" => drop(browser.open(&format!("{page}&code=c")).await),
            "wrong door, with an error" => {
                drop(browser.open(&format!("{page}&error=access_denied")).await)
            }
            "wrong browser" => drop(finish(&browser, whole.clone()).await),
            "no code" => drop(finish(&script, json!({ "state": state })).await),
            _ => {}
        }
        let is_spent = finish(&script, whole)
            .await
            .text
            .contains("was used already");
        assert_eq!(is_spent, misuse != "none", "{misuse}");
    }
}
