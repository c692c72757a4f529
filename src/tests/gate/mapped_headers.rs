//! `identity_headers`, `request_headers` and `preserve_host = false`.

use axum::Router;
use axum::body::Body;
use axum::routing::get;
use tower::ServiceExt;

use crate::Doorward;
use crate::config::{Config, Sources};
use crate::tests::prelude::*;
use crate::tests::support::client::Request;

const APP: &str = "
    trusted_proxies = ['127.0.0.1']
    [[app]]
    name = 'a'
    upstream = 'UPSTREAM'
    allowed_origins = ['https://friend.test']
    identity_headers = { X-Who = 'user', X-WEBAUTH-ROLE = 'role', X-Teams = 'groups' }
    request_headers = { Authorization = 'Basic YTpi', X-Token = 's3cret' }
    rule = [{ path = '/public/*', allow = 'anyone' }]";

const MAPPED: [&str; 5] = [
    "x-who",
    "x-webauth-role",
    "x-teams",
    "authorization",
    "x-token",
];
const DISGUISED: [&str; 3] = ["x_who", "x.teams", "x_token"];

fn with_clients_own(mut request: Request) -> Request {
    for name in MAPPED.iter().chain(&DISGUISED) {
        request = request.header(name, "forged");
    }
    request
}

/// The mapped headers that the app got, in any spelling.
async fn seen(request: Request) -> Value {
    let echo = with_clients_own(request).await.expect(200).json();
    let mut headers = echo["headers"].as_object().unwrap().clone();
    headers.retain(|name, _| MAPPED.contains(&&**name) || DISGUISED.contains(&&**name));
    headers.into()
}

#[tokio::test]
async fn the_app_gets_our_mapped_headers_and_never_the_clients() {
    let rig = Rig::with(Sqlite, APP).await;
    let alice = rig.browser("alice").await;
    let all = json!({
        "x-who": "alice",
        "x-webauth-role": "super_admin",
        "authorization": "Basic YTpi",
        "x-token": "s3cret",
    });
    assert_eq!(seen(alice.get("/")).await, all);
    let hop_by_hop = alice.get("/").header("connection", "x-who, x-token");
    assert_eq!(seen(hop_by_hop).await, all);
    assert_eq!(seen(rig.client().get("/public/a")).await, json!({}));

    let identity_only = json!({ "x-who": "alice", "x-webauth-role": "super_admin" });
    assert_eq!(seen(alice.request("TRACE", "/")).await, identity_only);
    assert!(!format!("{:?}", rig.config()).contains("s3cret"));
}

fn verify(client: &Client, proxy: &str, path: &str) -> Request {
    let route = match proxy {
        "envoy" => format!("/_doorward/verify/envoy{path}"),
        _ => format!("/_doorward/verify/{proxy}"),
    };
    let request = client
        .get(&route)
        .header("x-original-url", &format!("http://a.test{path}"))
        .header("x-original-method", "GET")
        .header("x-forwarded-method", "GET")
        .header("x-forwarded-proto", "http")
        .header("x-forwarded-host", "a.test")
        .header("x-forwarded-uri", path);
    with_clients_own(request)
}

#[tokio::test]
async fn a_verify_reply_holds_fixed_headers_only_for_an_account_and_a_proxy_with_the_secret() {
    let rig = Rig::with(Sqlite, APP).await;
    let secret = rig.identity().backends.proxy_secret().await.unwrap();
    let alice = rig.key(&rig.api("alice").await, &[]).await;
    let with_secret = alice.with("x-doorward-secret", secret.expose());
    let with_wrong_secret = alice.with("x-doorward-secret", "guess");
    let stranger = rig.client().with("x-doorward-secret", secret.expose());

    for (proxy, none) in [
        ("nginx", ""),
        ("caddy", "-"),
        ("traefik", ""),
        ("envoy", ""),
    ] {
        let mapped = async |client, path| {
            let reply = verify(client, proxy, path).await.expect(200);
            MAPPED.map(|name| reply.header(name).to_owned())
        };
        let all = ["alice", "super_admin", none, "Basic YTpi", "s3cret"];
        assert_eq!(mapped(&with_secret, "/").await, all, "{proxy}");
        let identity_only = ["alice", "super_admin", none, none, none];
        assert_eq!(mapped(&alice, "/").await, identity_only, "{proxy}");
        assert_eq!(mapped(&with_wrong_secret, "/").await, identity_only);
        assert_eq!(mapped(&stranger, "/public/a").await, [none; 5], "{proxy}");
    }

    let caddy = verify(&alice, "caddy", "/").await;
    assert_eq!(caddy.header("x-doorward-disguised"), "1");
    let envoy = verify(&with_secret, "envoy", "/").await;
    let removed = envoy.header("x-envoy-auth-headers-to-remove");
    let mut removed: Vec<_> = removed.split(',').collect();
    removed.sort_unstable();
    assert_eq!(
        removed.join(" "),
        "cookie x-api-key x-teams x.teams x_token x_who"
    );
}

#[tokio::test]
async fn the_layer_removes_a_strangers_mapped_headers() {
    let folder = tempfile::tempdir().unwrap();
    let settings = APP.replace("upstream = 'UPSTREAM'", "");
    let builder = Doorward::builder().data_dir(&folder).config(settings);
    let doorward = builder.open().await.unwrap();
    let names = async |headers: http::HeaderMap| {
        let names: Vec<_> = headers.keys().map(|name| name.as_str()).collect();
        names.join(" ")
    };
    let app = Router::new()
        .route("/public/a", get(names))
        .layer(doorward.layer());
    let mut request = http::Request::get("/public/a").header("host", "a.test");
    for name in MAPPED.iter().chain(&DISGUISED) {
        request = request.header(*name, "forged");
    }
    let response = app.oneshot(request.body(Body::empty()).unwrap()).await;
    let body = axum::body::to_bytes(response.unwrap().into_body(), 1000).await;
    assert_eq!(body.unwrap(), "host");
}

#[test]
fn a_header_that_cannot_be_set_is_refused_without_showing_its_value() {
    let refused = [
        ("identity_headers = { X-A = 'phone' }", "user, id, email"),
        ("identity_headers = { Remote-User = 'email' }", "itself"),
        ("identity_headers = { Authorization = 'user' }", "credent"),
        ("identity_headers = { X-A = 'id', x-a = 'id' }", "twice"),
        ("request_headers = { 'X A' = 's3cret' }", "hyphens"),
        ("request_headers = { Host = 's3cret' }", "preserve_host"),
        ("request_headers = { Cookie = 's3cret' }", "cookies"),
        ("request_headers = { Content-Length = '1' }", "body ends"),
        ("request_headers = { X-A = \"s3cret\\nb\" }", "one line"),
        ("request_headers = { X-A = '' }", "1 to 4096"),
        ("request_headers = { X-A_file = '/none' }", "cannot read"),
        ("request_headers = 's3cret'", "expected a table"),
    ];
    for (setting, cause) in refused {
        let sources = Sources {
            text: format!("[[app]]\nname = 'a'\n{setting}"),
            ..Sources::default()
        };
        let problems = Config::load(sources).unwrap_err().to_string();
        assert!(problems.contains(cause), "{problems}");
        assert!(!problems.contains("s3cret"), "{problems}");
    }
}

#[tokio::test]
async fn an_app_that_gets_its_own_host_gets_its_own_origin_from_its_own_pages_only() {
    let rig = Rig::with(Sqlite, "upstream = 'UPSTREAM'\npreserve_host = false").await;
    let alice = rig.browser("alice").await;
    let outside = format!("http://{}", alice.address);
    let inside = format!("http://{}", rig.upstream.address);
    let seen = async |name: &str, value: &str| {
        let echo = alice.get("/").header(name, value).await.expect(200).json();
        echo["headers"][name].as_str().unwrap().to_owned()
    };

    assert_eq!(seen("origin", &outside).await, inside);
    for name in ["referer", "destination"] {
        let url = format!("{outside}/a?b=c");
        assert_eq!(seen(name, &url).await, format!("{inside}/a?b=c"));
    }
    let longer = format!("{outside}.other.test");
    let as_user = format!("{outside}@other.test");
    for foreign in ["http://127.0.0.1:1", "null", &longer, &as_user] {
        assert_eq!(seen("origin", foreign).await, foreign);
        assert_eq!(seen("referer", foreign).await, foreign);
    }
    assert_eq!(seen("origin", &inside).await, "null");
}
