//! Clients that are neither a browser's page nor curl: they wait for a challenge, speak WebDAV, ask
//! before they call, or escape nothing.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::tests::prelude::*;
use crate::tests::support::client::Request;

const SETTINGS: &str = "trusted_proxies = ['127.0.0.1']
    [[app]]
    name = 'a'
    upstream = 'UPSTREAM'
    allowed_origins = ['http://friend.lan']
    rule = [
        { path = '/closed/*', allow = 'nobody' },
        { path = '/office/*', networks = ['192.0.2.0/24'] },
    ]";

const BASIC: &str = "Basic realm=\"Doorward\", charset=\"UTF-8\"";
const FIREFOX: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";

fn basic(client: &Client, password: &str) -> Client {
    let encoded = BASE64_STANDARD.encode(format!("alice:{password}"));
    client.with("authorization", &format!("Basic {encoded}"))
}

fn preflight(client: &Client, origin: &str, target: &str) -> Request {
    client
        .request("OPTIONS", target)
        .header("origin", origin)
        .header("access-control-request-method", "PUT")
}

#[tokio::test]
async fn only_a_client_that_is_no_browser_is_asked_for_a_password() {
    let rig = Rig::with(Sqlite, SETTINGS).await;
    let thunderbird = "Mozilla/5.0 (X11; rv:128.0) Gecko/20100101 Thunderbird/128.5";
    for (name, value, challenge) in [
        ("user-agent", "git/2.47.3", BASIC),
        ("user-agent", thunderbird, BASIC),
        ("referer", "http://app.lan/", BASIC),
        ("user-agent", FIREFOX, "Bearer"),
        ("origin", "http://app.lan", "Bearer"),
        ("sec-fetch-mode", "cors", "Bearer"),
        ("x-requested-with", "XMLHttpRequest", "Bearer"),
        ("authorization", "Bearer expired", "Bearer"),
    ] {
        let reply = rig
            .client()
            .get("/r.git")
            .header(name, value)
            .await
            .expect(401);
        let challenges: Vec<_> = reply.headers.get_all("www-authenticate").iter().collect();
        assert_eq!(challenges, [challenge], "{name}: {value}");
    }
    let java = rig.client().open("/").header("user-agent", "Java/17.0.15");
    assert_eq!(java.await.expect(401).header("www-authenticate"), BASIC);
}

#[tokio::test]
async fn a_password_over_basic_is_never_tested_and_the_answer_leads_to_a_key() {
    let rig = Rig::with(Sqlite, SETTINGS).await;
    let mut messages = Vec::new();
    for password in [
        PASSWORD, "wrong", "wrong", "wrong", "wrong", "wrong", "wrong",
    ] {
        let reply = basic(&rig.client(), password).get("/").await.expect(401);
        assert_eq!(reply.header("www-authenticate"), BASIC);
        messages.push(reply.json()["detail"].as_str().unwrap().to_owned());
    }
    messages.dedup();
    assert_eq!(messages.len(), 1);
    assert!(messages[0].contains("API key") && messages[0].contains("/_doorward/account/keys"));
    rig.client().sign_in("alice", PASSWORD).await.expect(303);
}

#[tokio::test]
async fn a_read_key_gains_webdavs_queries_and_a_write_key_loses_nothing() {
    let rig = Rig::with(Sqlite, SETTINGS).await;
    let owner = rig.api("alice").await;
    let reader = rig.key(&owner, &["app.a:read"]).await;
    let writer = rig.key(&owner, &["app.a:write"]).await;
    for (method, with_read_key) in [
        ("PROPFIND", 200),
        ("REPORT", 200),
        ("propfind", 403),
        ("PROPPATCH", 403),
        ("SEARCH", 403),
        ("LOCK", 403),
        ("POST", 403),
    ] {
        reader.request(method, "/dav").await.expect(with_read_key);
        writer.request(method, "/dav").await.expect(200);
    }
    writer.get("/dav").await.expect(403);
    for (method, overridden) in [("PROPFIND", "DELETE"), ("POST", "PROPFIND")] {
        let request = reader.request(method, "/dav");
        request
            .header("x-http-method-override", overridden)
            .await
            .expect(403);
    }
}

#[tokio::test]
async fn the_keys_page_makes_no_key_that_writes_and_cannot_read() {
    let rig = Rig::with(Sqlite, SETTINGS).await;
    let browser = rig.browser("alice").await;
    for fields in [
        [("name", "script"), ("scope", "app.a:write")],
        [("device", "phone"), ("app", "a")],
    ] {
        let confirmation = [("sure", "1"), ("current_password", PASSWORD)];
        let fields = [fields, confirmation].concat();
        let page = browser
            .submit("/_doorward/account/keys", &fields)
            .await
            .expect(200);
        let (_, rest) = page.text.split_once("<code id=\"key\">").unwrap();
        let (key, _) = rest.split_once('<').unwrap();
        let seen = basic(&rig.client(), key).get("/").await.expect(200).json();
        assert_eq!(seen["headers"]["remote-scopes"], "app.a:read,app.a:write");
    }
}

#[tokio::test]
async fn only_a_listed_origins_preflight_passes_and_its_refusals_are_readable() {
    let rig = Rig::with(Sqlite, SETTINGS).await;
    let client = rig.client();
    let passed = preflight(&client, "http://friend.lan", "/api")
        .await
        .expect(204);
    assert_eq!(passed.text, "");
    assert_eq!(
        rig.upstream
            .requests
            .load(std::sync::atomic::Ordering::SeqCst),
        1
    );

    preflight(&client, "http://other.lan", "/api")
        .await
        .expect(401);
    preflight(&client, "http://friend.lan", "/closed/x")
        .await
        .expect(403);
    preflight(&client, "http://friend.lan", "/office/x")
        .await
        .expect(401);
    let friend = client.with("origin", "http://friend.lan");
    friend.request("OPTIONS", "/api").await.expect(401);
    let verified = preflight(&client, "http://friend.lan", "/_doorward/verify/envoy/api");
    verified
        .header("x-forwarded-proto", "http")
        .await
        .expect(401);

    for (target, status) in [("/api", 401), ("/closed/x", 403)] {
        let refusal = friend.get(target).await.expect(status);
        assert_eq!(
            refusal.header("access-control-allow-origin"),
            "http://friend.lan"
        );
        assert_eq!(refusal.header("access-control-allow-credentials"), "true");
    }
    let foreign = client
        .get("/api")
        .header("origin", "http://other.lan")
        .await;
    assert!(!foreign.headers.contains_key("access-control-allow-origin"));
}

#[tokio::test]
async fn a_preflight_carries_nothing_in_and_only_cors_headers_out() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let upstream = format!("http://{}", listener.local_addr().unwrap());
    let rig = Rig::with(Sqlite, &SETTINGS.replace("UPSTREAM", &upstream)).await;
    let app = tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        let mut request = vec![0; 4096];
        let length = stream.read(&mut request).await.unwrap();
        let answer = "HTTP/1.1 200 OK\r\naccess-control-allow-methods: PUT\r\nset-cookie: a=1\r\n\
                      x-private: 1\r\ncontent-length: 6\r\n\r\nsecret";
        stream.write_all(answer.as_bytes()).await.unwrap();
        String::from_utf8_lossy(&request[..length]).into_owned()
    });
    let reply = preflight(&rig.client(), "http://friend.lan", "/api")
        .header("cookie", "own=smuggled")
        .header("authorization", "Token smuggled")
        .header("x-http-method-override", "smuggled")
        .body("text/smuggled", "smuggled")
        .await
        .expect(204);
    assert_eq!(reply.header("access-control-allow-methods"), "PUT");
    assert_eq!(reply.text, "");
    for name in ["set-cookie", "x-private"] {
        assert!(!reply.headers.contains_key(name));
    }
    let seen = app.await.unwrap();
    assert!(
        seen.contains("access-control-request-method: PUT"),
        "{seen}"
    );
    assert!(
        !seen.contains("smuggled") && !seen.contains("content-length"),
        "{seen}"
    );
}

#[tokio::test]
async fn a_page_load_of_androids_webview_is_sent_to_sign_in() {
    let rig = Rig::with(Sqlite, SETTINGS).await;
    for (value, status) in [
        ("com.example.app", 302),
        ("", 302),
        ("XMLHttpRequest", 401),
        ("fetch", 401),
    ] {
        rig.client()
            .open("/")
            .header("x-requested-with", value)
            .await
            .expect(status);
    }
}

#[tokio::test]
async fn raw_quotes_reach_the_app_on_each_request_of_a_connection() {
    let rig = Rig::with(Sqlite, SETTINGS).await;
    let browser = rig.browser("alice").await;
    let cookie = browser.cookie_line("/");
    let mut stream = TcpStream::connect(browser.address).await.unwrap();
    for body in ["", "a\"b", ""] {
        let length = body.len();
        let request = format!(
            "POST /q?query=up{{job=\"a\"}}>1 HTTP/1.1\r\nhost: localhost\r\ncookie: {cookie}\r\n\
             content-length: {length}\r\n\r\n{body}"
        );
        stream.write_all(request.as_bytes()).await.unwrap();
        let seen = read_json_answer(&mut stream).await;
        assert_eq!(seen["target"], "/q?query=up{job=%22a%22}%3E1");
        assert_eq!(seen["body"], body);
    }
    let asked = browser
        .get("/_doorward/verify/nginx")
        .header("x-original-url", "http://localhost/q?query=up{job=\"a\"}")
        .header("x-original-method", "GET");
    asked.await.expect(200);
}

/// Reads one answer, and returns its body.
async fn read_json_answer(stream: &mut TcpStream) -> Value {
    let mut answer = Vec::new();
    loop {
        assert_ne!(stream.read_buf(&mut answer).await.unwrap(), 0);
        let text = String::from_utf8_lossy(&answer);
        if let Some((_, body)) = text.split_once("\r\n\r\n")
            && let Ok(json) = serde_json::from_str(body)
        {
            return json;
        }
    }
}
