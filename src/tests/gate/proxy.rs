//! What passes through the proxy, and what the app is told about the caller.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::tests::prelude::*;

#[tokio::test]
async fn no_path_reaches_the_app_without_a_session() {
    let rig = Rig::new(Sqlite).await;
    for target in [
        "/",
        "//",
        "/_doorward/../x",
        "/_doorward/%2e%2e/x",
        "/_doorward/assets/../../x",
        "/_doorward/healthz/../../x",
        "/_doorward/healthz;/x",
        "/_doorwardx",
        "/x?/_doorward/login",
        "/_doorward\\..\\x",
        "*",
        "http://127.0.0.1/x",
    ] {
        for method in ["GET", "POST", "OPTIONS", "CONNECT"] {
            let answer = rig
                .client()
                .raw(&format!(
                    "{method} {target} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"
                ))
                .await;
            assert!(
                answer.starts_with("HTTP/1.1 4"),
                "{method} {target}: {answer}"
            );
        }
    }
    assert_eq!(rig.upstream.requests.load(SeqCst), 0);
}

#[tokio::test]
async fn the_app_gets_our_identity_headers_and_never_the_clients() {
    let rig = Rig::new(Sqlite).await;
    let account = rig.add("李 Müller, Jr", Role::Operator).await;
    let mut request = rig
        .browser("李 müller, jr")
        .await
        .get("/")
        .header("connection", "Remote-User, x-forwarded-for, x-private");
    for forged in [
        "remote-user",
        "Remote_User",
        "remote.user",
        "remote-email",
        "remote-groups",
        "remote_scopes",
        "x-forwarded-for",
        "x_forwarded_host",
        "x-forwarded-user",
        "x-real-ip",
        "forwarded",
        "x-original-url",
        "x-private",
        "proxy-authorization",
    ] {
        request = request.header(forged, "forged");
    }
    let host = rig.client().address.to_string();
    let expected = json!({
        "host": host,
        "remote-user": "李 Müller, Jr",
        "remote-name": "李 Müller, Jr",
        "remote-id": account.id,
        "remote-role": "operator",
        "x-forwarded-for": "127.0.0.1",
        "x-real-ip": "127.0.0.1",
        "x-forwarded-proto": "http",
        "x-forwarded-host": host,
    });
    assert_eq!(request.await.json()["headers"], expected);
}

#[tokio::test]
async fn the_apps_own_credentials_pass_and_ours_do_not() {
    let rig = Rig::new(Sqlite).await;
    let browser = rig.browser("alice").await;
    let echo = browser
        .get("/")
        .header("cookie", "a=\"b c\"; odd")
        .header("authorization", "Bearer theirs")
        .await
        .json();
    assert_eq!(echo["headers"]["cookie"], "a=\"b c\"; odd");
    assert_eq!(echo["headers"]["authorization"], "Bearer theirs");
    assert_eq!(echo["headers"]["remote-email"], "alice@example.com");

    let mut request = browser.get("/");
    for line in [
        "own=1",
        "doorward_session=x",
        "doorward_device =x; Path=/",
        "=doorward_session=x",
        "other=2",
    ] {
        request = request.header("reply-set-cookie", line);
    }
    assert_eq!(
        request
            .await
            .headers
            .get_all("set-cookie")
            .iter()
            .collect::<Vec<_>>(),
        ["own=1", "other=2"]
    );
}

#[tokio::test]
async fn a_trusted_proxy_tells_of_the_client() {
    let rig = Rig::with(
        Sqlite,
        "upstream = 'UPSTREAM'\ntrusted_proxies = ['127.0.0.0/8']",
    )
    .await;
    let request = rig
        .browser("alice")
        .await
        .get("/")
        .header("x-forwarded-for", "203.0.113.9, 192.0.2.1");
    let echo = request
        .header("x-forwarded-proto", "https")
        .header("x-forwarded-host", "App.example")
        .await
        .json();
    let seen = ["x-forwarded-for", "x-forwarded-proto", "x-forwarded-host"]
        .map(|name| echo["headers"][name].clone());
    assert_eq!(seen, ["192.0.2.1", "https", "app.example"]);
}

#[tokio::test]
async fn hosts_match_in_any_spelling_and_an_unknown_one_is_refused() {
    let apps = "[[app]]\nname = 'a'\nhost = 'a.lan'\nupstream = 'UPSTREAM'\n[[app]]\nname = 'b'\n\
        host = 'b.lan'";
    let rig = Rig::with(Sqlite, apps).await;
    let browser = rig.client();
    browser
        .with("host", "a.lan")
        .sign_in("alice", PASSWORD)
        .await
        .expect(303);
    for (host, status) in [
        ("A.LAN", 200),
        ("a.lan.:8000", 200),
        ("b.lan", 401),
        ("c.lan", 421),
        ("a.lan@b.lan", 400),
        ("", 400),
    ] {
        assert_eq!(
            browser
                .with("host", host)
                .with("x-forwarded-host", "a.lan")
                .get("/x")
                .await
                .status,
            status,
            "{host}"
        );
    }
    browser
        .get("/x")
        .header("host", "a.lan")
        .header("host", "b.lan")
        .await
        .expect(400);
}

#[tokio::test]
async fn another_origin_cannot_write_with_the_cookie_unless_it_is_listed() {
    let rig = Rig::with(
        Sqlite,
        "[[app]]\nname = 'a'\nupstream = 'UPSTREAM'\nallowed_origins = ['http://friend.lan']",
    )
    .await;
    let browser = rig.browser("alice").await;
    let own = format!("http://{}", browser.address);
    for (origin, status) in [
        (own.as_str(), 200),
        ("http://friend.lan", 200),
        ("http://127.0.0.1:1", 403),
        ("http://evil.test", 403),
    ] {
        assert_eq!(
            browser.post("/").header("origin", origin).await.status,
            status,
            "{origin}"
        );
        browser.get("/").header("origin", origin).await.expect(200);
    }
    browser
        .post("/")
        .header("origin", "null")
        .header("sec-fetch-site", "same-site")
        .await
        .expect(403);
}

#[tokio::test]
async fn bodies_pass_in_every_framing_and_nothing_is_smuggled() {
    let rig = Rig::new(Sqlite).await;
    let browser = rig.browser("alice").await;
    assert_eq!(
        browser
            .request("PUT", "/x")
            .body("text/plain", "hello")
            .await
            .json()["body"],
        "hello"
    );
    let head = format!(
        "Host: a\r\nCookie: {}\r\nConnection: close",
        browser.cookie_line("/")
    );
    for method in ["GET", "POST"] {
        let chunked =
            "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\n\r\n";
        assert!(
            browser
                .raw(&format!("{method} / HTTP/1.1\r\n{head}\r\n{chunked}"))
                .await
                .contains(r#""body":"hello""#)
        );
        let unnamed = ", content-length\r\nContent-Length: 5\r\n\r\nhello";
        assert!(
            browser
                .raw(&format!("{method} / HTTP/1.1\r\n{head}{unnamed}"))
                .await
                .contains(r#""body":"hello""#)
        );
    }
    let echo = browser
        .get("/")
        .header("connection", "upgrade")
        .header("upgrade", "h2c")
        .await
        .json();
    assert_eq!(echo["headers"]["upgrade"], Value::Null);
}

#[tokio::test]
async fn connections_to_the_app_are_reused() {
    let rig = Rig::new(Sqlite).await;
    let browser = rig.browser("alice").await;
    for _ in 0..20 {
        browser.get("/").await.expect(200);
    }
    assert!(rig.upstream.connections.load(SeqCst) <= 3);
}

#[tokio::test]
async fn an_app_that_wants_its_own_host_gets_it_and_its_redirects_lead_back_to_the_gate() {
    let rig = Rig::with(
        Sqlite,
        "[[app]]\nname = 'a'\nupstream = 'UPSTREAM'\npreserve_host = false",
    )
    .await;
    let browser = rig.browser("alice").await;
    let reply = browser
        .get("/")
        .header(
            "reply-location",
            &format!("http://{}/next?a", rig.upstream.address),
        )
        .await;
    assert_eq!(
        reply.json()["headers"]["host"],
        rig.upstream.address.to_string()
    );
    assert_eq!(
        reply.header("location"),
        format!("http://{}/next?a", browser.address)
    );
}

#[tokio::test]
async fn an_app_that_is_down_gives_a_502_that_says_so() {
    // Bound but not listening, so that the port stays this test's own.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let rig = Rig::with(
        Sqlite,
        &format!("upstream = 'http://{}'", socket.local_addr().unwrap()),
    )
    .await;
    let browser = rig.browser("alice").await;
    assert!(
        browser
            .open("/")
            .await
            .expect(502)
            .text
            .contains("<h1>The app is not answering")
    );
    assert_eq!(
        browser.get("/").await.expect(502).json()["error"]["code"],
        502
    );
}

#[tokio::test]
async fn an_https_app_is_reached_only_with_a_certificate_that_is_trusted() {
    let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let tls = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    )
    .with_safe_default_protocol_versions()
    .unwrap()
    .with_no_client_auth()
    .with_single_cert(vec![made.cert.der().clone()], key.into());
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(tls.unwrap()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let app = format!(
        "[[app]]\nname = 'a'\nupstream = 'https://localhost:{}'",
        listener.local_addr().unwrap().port()
    );
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            if let Ok(stream) = acceptor.accept(stream).await {
                tokio::spawn(crate::tests::support::upstream::serve(
                    stream,
                    Arc::default(),
                ));
            }
        }
    });
    let authority = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&authority, made.cert.pem()).unwrap();
    for (setting, status) in [
        (String::new(), 502),
        (
            format!("upstream_ca = '{}'", authority.path().display()),
            200,
        ),
    ] {
        let rig = Rig::with(Sqlite, &format!("{app}\n{setting}")).await;
        rig.browser("alice").await.get("/").await.expect(status);
    }
}

#[tokio::test]
async fn a_page_that_hides_its_origin_cannot_write_and_the_app_is_kept_from_hiding_its_own() {
    let rig = Rig::new(Sqlite).await;
    let browser = rig.browser("alice").await;
    browser.post("/").header("origin", "null").await.expect(403);
    assert_eq!(
        browser
            .get("/")
            .header("reply-referrer-policy", "no-referrer")
            .await
            .header("referrer-policy"),
        "same-origin"
    );
    let signed_out = rig
        .client()
        .post("/")
        .header("accept", "text/html")
        .await
        .expect(401);
    assert!(signed_out.text.contains("You are signed out"));
    assert_eq!(
        rig.client().open("//a?b").await.header("location"),
        "/_doorward/login?next=%2F.%2F%2Fa%3Fb"
    );
}

#[tokio::test]
async fn each_request_on_a_proxys_connection_keeps_its_own_address() {
    let settings = "trusted_proxies = ['127.0.0.1']\nupstream = 'UPSTREAM'";
    let rig = Rig::with(Sqlite, settings).await;
    let alice = rig.browser("alice").await;
    let head = format!(
        "GET / HTTP/1.1\r\nHost: {}\r\nCookie: {}",
        alice.address,
        alice.cookie_line("/")
    );
    let headers = [
        "X-Forwarded-For: 192.0.2.1",
        "Accept: */*",
        "X-Forwarded-For: 2001:db8::2",
        "Connection: close",
    ];
    let requests = headers.map(|header| format!("{head}\r\n{header}\r\n\r\n"));
    let answers = alice.raw(&requests.concat()).await;

    let told: Vec<_> = answers
        .split(r#""x-real-ip":""#)
        .skip(1)
        .filter_map(|rest| rest.split('"').next())
        .collect();
    assert_eq!(told, ["192.0.2.1", "127.0.0.1", "2001:db8::2", "127.0.0.1"]);
}
