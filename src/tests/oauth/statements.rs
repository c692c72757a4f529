//! `jwt` in `identity_headers`: the signed statement that an upstream gets.

use axum::Router;
use axum::body::Body;
use axum::routing::get;
use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use tower::ServiceExt;

use super::prelude::*;
use crate::Doorward;
use crate::tests::support::client::Request;

const APP: &str = "
    trusted_proxies = ['127.0.0.1']
    [[app]]
    name = 'a'
    host = 'a.test'
    upstream = 'UPSTREAM'
    identity_headers = { X-Signed = 'jwt' }
    rule = [{ path = '/public/*', allow = 'anyone' }]";

const SECOND_APP: &str = "
    [[app]]
    name = 'b'
    host = 'b.test'
    upstream = 'UPSTREAM'
    identity_headers = { X-Signed = 'jwt' }";

/// What the upstream got, though the client sent a header of that name itself.
async fn seen(request: Request) -> Option<String> {
    let request = request
        .header("x-signed", "forged")
        .header("x_signed", "forged");
    let reply = request.await.expect(200);
    assert!(!reply.text.contains("forged"));
    let echo = reply.json();
    echo["headers"]["x-signed"].as_str().map(String::from)
}

async fn claims_seen(client: &Client) -> Value {
    let statement = seen(client.get("/")).await.unwrap();
    verify(client, &statement).await.claims
}

async fn browser(rig: &Rig, name: &str) -> Client {
    let browser = rig.client().with("host", "a.test");
    browser.sign_in(name, PASSWORD).await.expect(303);
    browser
}

/// A new key of alice's, made at `host`.
async fn new_key(rig: &Rig, host: &str, scopes: &[&str]) -> String {
    let http = rig.client().with("host", host);
    let credentials = json!({ "login": "alice", "password": PASSWORD });
    let tokens = http.call("POST /auth/login", credentials).await.json();
    let without_cookies = rig.client().with("host", host);
    let api = without_cookies.bearer(&tokens["access_token"]);
    let body = json!({ "name": "test", "scopes": scopes });
    let created = api.call("POST /api-keys/", body).await.expect(201).json();
    created["key"].as_str().unwrap().into()
}

#[tokio::test]
async fn the_upstream_gets_a_statement_of_the_caller_and_none_of_a_stranger() {
    let rig = Rig::with(Sqlite, APP).await;
    let alice = browser(&rig, "alice").await;
    let statement = seen(alice.get("/")).await.unwrap();
    let jwt = verify(&alice, &statement).await;
    let now = rig.identity().now().seconds();
    let expected = json!({
        "iss": "http://a.test",
        "aud": "a",
        "azp": "(gate)",
        "iat": now,
        "exp": now + 300,
        "sub": rig.id("alice").await,
        "preferred_username": "alice",
        "name": "alice",
        "email": "alice@example.com",
        "groups": [],
        "role": "super_admin",
    });
    assert_eq!(jwt.claims, expected);
    assert_eq!(jwt.header["typ"], "identity+jwt");

    let stranger = rig.client().with("host", "a.test");
    assert_eq!(seen(stranger.get("/public/a")).await, None);
    assert_eq!(seen(alice.request("TRACE", "/")).await, None);
    let replayed = stranger.bearer(&json!(statement));
    replayed.get("/").await.expect(401);
    assert_eq!(replayed.status("GET /auth/me").await, 401);
}

#[tokio::test]
async fn a_statement_is_reused_until_it_is_old_or_no_longer_true() {
    let rig = Rig::with(Sqlite, APP).await;
    rig.add("bob", Role::Viewer).await;
    let bob = browser(&rig, "bob").await;
    // Making the first key empties the cache, here and when the change log is next read.
    claims_seen(&bob).await;
    eventually(async || {
        let earlier = claims_seen(&bob).await;
        rig.advance(Duration::from_secs(100));
        claims_seen(&bob).await == earlier
    })
    .await;
    for _ in 0..6 {
        rig.advance(Duration::from_secs(100));
        let expires_at = claims_seen(&bob).await["exp"].as_i64().unwrap();
        assert!(expires_at - rig.identity().now().seconds() >= 120);
    }

    let changes = Changes {
        groups: Some(vec!["ops".into()]),
        ..Changes::default()
    };
    rig.change("bob", changes).await;
    assert_eq!(claims_seen(&bob).await["groups"], json!(["ops"]));
    rig.identity().signing_keys.replace_all().await.unwrap();
    claims_seen(&bob).await;
}

#[tokio::test]
async fn a_statement_ends_with_its_credential() {
    let rig = Rig::with(Sqlite, &APP.replace("host = 'a.test'", "")).await;
    let api = rig.api("alice").await;
    let token_ends_at = rig.identity().now() + MINUTE * 30;
    rig.advance(MINUTE * 29);
    assert_eq!(claims_seen(&api).await["exp"], token_ends_at.seconds());
}

#[tokio::test]
async fn one_key_gets_each_app_a_statement_of_its_own() {
    let settings = format!("public_url = 'https://auth.test'\n{APP}\n{SECOND_APP}");
    let rig = Rig::with(Sqlite, &settings).await;
    let key = new_key(&rig, ISSUER_HOST, &["app.a:read", "app.b:read"]).await;
    let script = rig.client().with("x-api-key", &key);
    for app in ["a", "b", "a", "b"] {
        let claims = claims_seen(&script.with("host", &format!("{app}.test"))).await;
        assert_eq!(claims["iss"], ISSUER);
        assert_eq!(claims["aud"], app);
        assert_eq!(claims["scope"], "app.a:read app.b:read");
    }
}

#[tokio::test]
async fn a_verify_reply_holds_a_statement_only_for_a_proxy_with_the_secret() {
    let rig = Rig::with(Sqlite, APP).await;
    let secret = rig.identity().backends.proxy_secret().await.unwrap();
    let alice = browser(&rig, "alice").await;
    for route in ["nginx", "caddy", "traefik", "envoy/"] {
        let ask = async |secret: &str| {
            let request = alice
                .get(&format!("/_doorward/verify/{route}"))
                .header("x-doorward-secret", secret)
                .header("x-original-url", "http://a.test/")
                .header("x-original-method", "GET")
                .header("x-forwarded-method", "GET")
                .header("x-forwarded-proto", "http")
                .header("x-forwarded-host", "a.test")
                .header("x-forwarded-uri", "/");
            request.await.expect(200).header("x-signed").to_owned()
        };
        let statement = ask(secret.expose()).await;
        assert_eq!(verify(&alice, &statement).await.claims["aud"], "a");
        assert!(matches!(&*ask("guess").await, "" | "-"), "{route}");
    }
}

#[tokio::test]
async fn the_layer_passes_a_statement_and_publishes_its_key() {
    let mut rig = Rig::with(Sqlite, APP).await;
    let key = new_key(&rig, "a.test", &[]).await;
    rig.stop().await;
    let doorward = Doorward::builder()
        .data_dir(rig.folder.path().join("data"))
        .config(APP.replace("upstream = 'UPSTREAM'", ""));
    let doorward = doorward.open().await.unwrap();
    let echo = async |headers: http::HeaderMap| headers["x-signed"].as_bytes().to_vec();
    let app = Router::new()
        .route("/", get(echo))
        .layer(doorward.layer())
        .merge(doorward.routes());
    let fetch = async |path: &str| {
        let basic = BASE64_STANDARD.encode(format!("alice:{key}"));
        let request = http::Request::get(path)
            .header("host", "a.test")
            .header("authorization", format!("Basic {basic}"))
            .body(Body::empty());
        let response = app.clone().oneshot(request.unwrap()).await.unwrap();
        let body = axum::body::to_bytes(response.into_body(), 10_000).await;
        String::from_utf8(body.unwrap().to_vec()).unwrap()
    };
    let statement = fetch("/").await;
    let key_set = serde_json::from_str(&fetch("/_doorward/jwks.json").await).unwrap();
    let claims = verify_with(&key_set, &statement).unwrap().claims;
    assert_eq!(claims["preferred_username"], "alice");
}

#[tokio::test]
async fn a_client_named_like_the_app_gets_other_tokens_and_a_warning() {
    let namesake = OpenId::declaration("b", "B");
    let op = OpenId::with(Sqlite, &format!("{namesake}\n{SECOND_APP}")).await;
    let warnings = op.rig.config().client_warnings();
    assert!(matches!(&warnings[..], [only] if only.contains("jwt header")));

    let browser = op.browser("alice").await;
    let tokens = op.client("b").sign_in(&browser, &[]).await;
    let id_token = verify(&browser, tokens["id_token"].as_str().unwrap()).await;
    assert_eq!(id_token.header["typ"], "JWT");

    let key = new_key(&op.rig, ISSUER_HOST, &[]).await;
    let at_app = op.rig.client().with("host", "b.test");
    let statement = seen(at_app.get("/").header("x-api-key", &key)).await;
    let statement = json!(statement.unwrap());
    let as_access_token = json!({ "access_token": statement });
    op.client("b").userinfo(&as_access_token).await.expect(401);
    at_app
        .bearer(&tokens["id_token"])
        .get("/")
        .await
        .expect(401);
}
