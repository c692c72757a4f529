//! Dynamic client registration and its bounds.

use super::*;
use crate::model::{Client as StoredAgent, ClientKind};
use crate::store::StoredClient;

on_both_engines!(
    an_unused_client_expires_and_a_used_one_stays,
    in_a_flood_the_oldest_unused_client_gives_way,
    refreshes_of_several_accounts_at_once_keep_their_one_client,
);

async fn is_known(op: &OpenId, id: &str) -> bool {
    let found = op.rig.identity().clients.find(id).await;
    found.unwrap().is_some()
}

#[tokio::test]
async fn a_client_gets_the_code_flow_and_nothing_else_that_it_asks_for() {
    let op = with_apps(Sqlite).await;
    let metadata = json!({
        "client_id": "wiki",
        "redirect_uris": [CALLBACK, "cursor://agent/callback", "https://agent.test/cb"],
        "grant_types": ["authorization_code", "urn:ietf:params:oauth:grant-type:device_code"],
        "backchannel_logout_uri": "https://agent.test/logout",
        "logo_uri": null,
    });
    let reply = register(&op, metadata).await.expect(201).json();
    let granted = json!(["authorization_code", "refresh_token"]);
    assert_eq!(reply["grant_types"], granted);
    assert_eq!(reply["token_endpoint_auth_method"], "client_secret_basic");
    let id = reply["client_id"].as_str().unwrap();
    let stored = op.rig.identity().clients.find(id).await.unwrap().unwrap();
    assert!(stored.is_self_registered() && stored.backchannel_logout_uri.is_none());

    let agent = RelyingParty {
        secret: reply["client_secret"].as_str().map(str::to_owned),
        ..public_client(&op, id)
    };
    let refusal = agent.post("device", &[TOOLS]).await;
    assert_eq!(oauth_error(&refusal), "unauthorized_client");
    let pkce = [
        ("code_challenge", CHALLENGE),
        ("code_challenge_method", "S256"),
    ];
    let browser = op.browser("alice").await;
    let page = ask(&agent, &browser, &pkce).await;
    let callback = agent.callback(&press(&browser, &page, "allow").await);
    let verifier = [("code_verifier", VERIFIER)];
    agent.redeem(callback.code(), &verifier).await.expect(200);
}

#[tokio::test]
async fn bad_metadata_gets_the_error_that_the_rfc_names() {
    let op = with_apps(Sqlite).await;
    for uris in [
        json!(null),
        json!([]),
        json!(["http://agent.test/cb"]),
        json!(["javascript://a/%0Aalert(1)"]),
        json!(["https://agent.test/cb#a"]),
        json!([format!("https://agent.test/{}", "a".repeat(400))]),
        json!(vec![CALLBACK; 11]),
    ] {
        let reply = register(&op, json!({ "redirect_uris": uris })).await;
        assert_eq!(oauth_error(&reply), "invalid_redirect_uri", "{uris}");
    }
    for (name, value) in [
        ("token_endpoint_auth_method", json!("private_key_jwt")),
        ("grant_types", json!(["client_credentials"])),
        ("response_types", json!(["token"])),
        ("client_name", json!(5)),
        ("padding", json!("a".repeat(8192))),
    ] {
        let reply = register(&op, json!({ "redirect_uris": [CALLBACK], name: value })).await;
        assert_eq!(oauth_error(&reply), "invalid_client_metadata", "{name}");
    }
}

#[tokio::test]
async fn registration_needs_an_app_that_takes_tokens_and_is_limited_by_address() {
    let mut op = OpenId::new(Sqlite).await;
    let metadata = json!({ "redirect_uris": [CALLBACK] });
    let closed = register(&op, metadata.clone()).await;
    assert_eq!(closed.json()["error"], "access_denied");

    op.rig.reload(&OpenId::settings(APPS)).await;
    for _ in 0..30 {
        register(&op, metadata.clone()).await.expect(201);
    }
    let refusal = register(&op, metadata.clone()).await.expect(429);
    assert_eq!(refusal.header("retry-after"), "60");
    op.rig.advance(MINUTE);
    register(&op, metadata).await.expect(201);
}

async fn an_unused_client_expires_and_a_used_one_stays(engine: Engine) {
    let op = with_apps(engine).await;
    let unused = agent(&op).await;
    let used = agent(&op).await;
    let tokens = connect(&used, &op.browser("alice").await, &[]).await;
    op.rig.advance(DAY * 2);
    assert!(!is_known(&op, &unused.id).await);
    used.refresh(&tokens).await.expect(200);
    op.rig.advance(DAY * 400);
    assert!(!is_known(&op, &used.id).await);
}

async fn in_a_flood_the_oldest_unused_client_gives_way(engine: Engine) {
    let op = with_apps(engine).await;
    let used = agent(&op).await;
    connect(&used, &op.browser("alice").await, &[]).await;
    let oldest = agent(&op).await;
    op.rig.advance(MINUTE);

    let now = op.rig.identity().now();
    let store = op.rig.store().await;
    let mut tx = store.write().await.unwrap();
    for number in 0..998 {
        let id = format!("dyn-{number}");
        let stored = StoredClient {
            client: StoredAgent::new(&id, ClientKind::Registered).into(),
            secret: None,
            expires_at: Some(now + DAY),
        };
        tx.save_client(&stored, now).await.unwrap();
    }
    tx.commit().await.unwrap();

    agent(&op).await;
    assert!(is_known(&op, &oldest.id).await);
    let newest = agent(&op).await;
    assert!(!is_known(&op, &oldest.id).await);
    assert!(is_known(&op, &newest.id).await && is_known(&op, &used.id).await);
}

async fn refreshes_of_several_accounts_at_once_keep_their_one_client(engine: Engine) {
    let op = with_apps(engine).await;
    let shared = agent(&op).await;
    let mut grants = Vec::new();
    for name in ["ann", "bob", "cat", "dan"] {
        op.rig.add(name, Role::Viewer).await;
        let browser = op.browser(name).await;
        grants.push(connect(&shared, &browser, &[("scope", "offline_access")]).await);
    }
    // Each round moves the client's end, which would pass before the last.
    for _ in 0..8 {
        op.rig.advance(DAY * 20);
        let refresh = |tokens| shared.refresh(tokens).into_future();
        let replies = join_all(grants.iter().map(refresh)).await;
        let tokens = |reply: Reply| reply.expect(200).json();
        grants = replies.into_iter().map(tokens).collect();
    }
}
