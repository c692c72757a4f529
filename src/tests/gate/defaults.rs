//! Nothing is open by default: no path, no other listener's app, no identity header, and no socket
//! to a reader.

use std::sync::atomic::Ordering::SeqCst;

use crate::tests::prelude::*;
use crate::tests::support::client::Request;

const TRUSTING: &str = "trusted_proxies = ['127.0.0.1']\n";

fn ask_as_caddy(proxy: &Client, host: &str, target: &str) -> Request {
    let question = proxy
        .get("/_doorward/verify/caddy")
        .header("x-forwarded-method", "GET");
    question
        .header("x-forwarded-proto", "http")
        .header("x-forwarded-host", host)
        .header("x-forwarded-uri", target)
}

async fn socket_status(client: &Client, target: &str) -> u16 {
    let upgrade = client
        .get(target)
        .header("connection", "upgrade")
        .header("upgrade", "websocket");
    upgrade
        .header("sec-websocket-key", "a2V5")
        .stream()
        .await
        .status()
        .as_u16()
}

#[tokio::test]
async fn the_implied_dialect_opens_nothing_and_sends_page_loads_to_our_sign_in() {
    let rig = Rig::with(Sqlite, TRUSTING).await;
    let stranger = rig.client();
    for target in [
        "/",
        "/?page=secret",
        "/assets/private.pdf",
        "/setup",
        "/login",
        "/favicon.ico",
        "/api/report",
    ] {
        ask_as_caddy(&stranger, "wiki.lan", target)
            .await
            .expect(401);
        let page = ask_as_caddy(&stranger, "wiki.lan", target)
            .header("accept", "text/html")
            .await
            .expect(302);
        assert!(
            page.header("location")
                .starts_with("http://wiki.lan/_doorward/login"),
            "{target}"
        );
    }
    assert!(
        stranger
            .open("/")
            .await
            .expect(200)
            .text
            .contains("Welcome")
    );
    rig.api("alice")
        .await
        .get("/api/v1/auth/me")
        .await
        .expect(200);
}

#[tokio::test]
async fn no_request_reaches_an_app_of_another_listener() {
    let apps = "app = [
        { name = 'main', host = 'main.lan', upstream = 'UPSTREAM', rule = [{ allow = 'anyone' }] },
        { name = 'bare', listen = '127.0.0.1:0', upstream = 'UPSTREAM', \
            rule = [{ allow = 'anyone' }] },
        { name = 'named', listen = '127.0.0.1:0', host = 'named.lan', upstream = 'UPSTREAM', \
            rule = [{ allow = 'anyone' }] },
        { name = 'sdn', listen = '127.0.0.1:0', host = 'sdn.lan', upstream = 'UPSTREAM', \
            dialect = 'freesdn' },
    ]";
    let rig = Rig::with(Sqlite, &format!("{TRUSTING}{apps}")).await;
    let main = rig.client_of("main");
    let bare = format!("localhost:{}", rig.client_of("bare").address.port());
    for header in ["host", "x-forwarded-host"] {
        main.get("/").header(header, &bare).await.expect(421);
        main.get("/_doorward/login")
            .header(header, &bare)
            .await
            .expect(421);
        main.get("/").header(header, "named.lan").await.expect(421);
        main.get("/_doorward/login")
            .header(header, "named.lan")
            .await
            .expect(200);
    }
    main.get("/")
        .header("host", "named.lan")
        .header("x-forwarded-host", "main.lan")
        .await
        .expect(421);
    ask_as_caddy(&main, &bare, "/").await.expect(403);
    ask_as_caddy(&main, "named.lan", "/").await.expect(200);

    let credentials = json!({ "login": "alice", "password": PASSWORD });
    let sdn = main.with("host", "sdn.lan");
    let tokens = sdn
        .send("POST /api/v1/auth/login", credentials)
        .await
        .expect(200)
        .json();
    let admin = sdn.bearer(&tokens["access_token"]);
    let relayed = "/api/v1/setup/welcome";
    assert!(
        admin
            .get(relayed)
            .await
            .expect(403)
            .text
            .contains("another listener")
    );
    assert_eq!(rig.upstream.requests.load(SeqCst), 0);

    admin
        .at(&rig.client_of("sdn"))
        .get(relayed)
        .await
        .expect(200);
    rig.client_of("bare").get("/").await.expect(200);
    rig.client_of("named")
        .get("/")
        .header("host", "named.lan")
        .await
        .expect(200);
}

#[tokio::test]
async fn other_gates_identity_headers_are_removed_and_a_frontends_own_pass() {
    let rig = Rig::new(Sqlite).await;
    let mut request = rig
        .browser("alice")
        .await
        .get("/")
        .header("x-auth-token", "own")
        .header("x-user-id", "own");
    for name in [
        "X-Remote-User",
        "X_WEBAUTH_USER",
        "X.Auth-Request_User",
        "OIDC_CLAIM_any",
        "X-Auth-User",
    ] {
        request = request.header(name, "forged");
    }
    let reply = request.await.expect(200);
    assert!(!reply.text.contains("forged"), "{}", reply.text);
    assert_eq!(reply.json()["headers"]["x-auth-token"], "own");
    assert_eq!(reply.json()["headers"]["x-user-id"], "own");
}

#[tokio::test]
async fn a_socket_is_a_write_unless_its_rule_names_a_permission() {
    let app = "[[app]]
        name = 'a'
        upstream = 'UPSTREAM'
        rule = [
            { path = '/news', methods = ['GET'], permission = 'app.a:read' },
            { path = '/public/*', methods = ['GET'], allow = 'anyone' },
            { path = '/open', allow = 'anyone' },
            { path = '/shell', methods = ['POST'], min_role = 'operator' },
            { path = '/news', allow = 'nobody' },
        ]";
    let rig = Rig::with(Sqlite, &format!("{TRUSTING}{app}\n{NO_LIMIT}")).await;
    rig.add("vera", Role::Viewer).await;
    let alice = rig.api("alice").await;
    let reader = rig.key(&alice, &["app.a:read"]).await;
    let writer = rig.key(&alice, &["app.a:write"]).await;
    let callers = [
        rig.client(),
        reader.clone(),
        writer,
        rig.api("vera").await,
        alice,
    ];
    for (path, statuses) in [
        ("/ws", [401, 403, 101, 101, 101]),
        ("/news", [401, 101, 403, 101, 101]),
        ("/public/ws", [401, 403, 101, 101, 101]),
        ("/open", [101; 5]),
        ("/shell", [401, 403, 403, 403, 101]),
    ] {
        assert_eq!(
            join_all(callers.iter().map(|caller| socket_status(caller, path))).await,
            statuses,
            "{path}"
        );
    }
    for (protocol, status) in [
        ("h2c", 200),
        ("websocket", 403),
        ("SPDY/3.1", 403),
        ("h2c, tcp", 403),
    ] {
        ask_as_caddy(&reader, "a.lan", "/ws")
            .header("upgrade", protocol)
            .await
            .expect(status);
    }
}

#[tokio::test]
async fn an_open_socket_ends_when_its_caller_may_no_longer_write() {
    use futures_util::StreamExt;

    let app = "[[app]]\nname = 'a'\nupstream = 'UPSTREAM'\n\
        rule = [{ methods = ['POST'], groups = ['ops'] }]";
    let rig = Rig::with(Sqlite, app).await;
    rig.add("otto", Role::Operator).await;
    rig.change(
        "otto",
        Changes {
            groups: Some(vec!["ops".into()]),
            ..Changes::default()
        },
    )
    .await;
    let browser = rig.browser("otto").await;
    let mut socket = crate::tests::gate::streams::connect(&browser, "/ws", None)
        .await
        .unwrap();
    rig.change(
        "otto",
        Changes {
            groups: Some(Vec::new()),
            ..Changes::default()
        },
    )
    .await;
    let next = tokio::time::timeout(crate::tests::gate::streams::PATIENCE, socket.next())
        .await
        .unwrap();
    assert!(!matches!(next, Some(Ok(_))));
    browser.get("/").await.expect(200);
}

#[tokio::test]
async fn the_products_own_sockets_stay_open_to_readers() {
    for (dialect, path) in [
        ("freesdn", "/api/v1/ws"),
        ("dumb", "/ws/status"),
        ("dumb", "/ws/logs"),
    ] {
        let rig = Rig::with(
            Sqlite,
            &format!("dialect = '{dialect}'\nupstream = 'UPSTREAM'"),
        )
        .await;
        rig.add("vera", Role::Viewer).await;
        let viewer = rig.api("vera").await;
        let reader = rig.key(&viewer, &["app.default:read"]).await;
        assert_eq!(socket_status(&viewer, path).await, 101, "{path}");
        assert_eq!(socket_status(&reader, path).await, 101, "{path}");
        assert_eq!(socket_status(&reader, "/api/other").await, 403, "{path}");
    }
}
