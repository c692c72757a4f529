//! Limits on headers, bodies, slow clients and connections.

use crate::tests::prelude::*;

#[tokio::test]
async fn oversize_headers_get_431() {
    let rig = Rig::new(Sqlite).await;
    rig.client()
        .get("/")
        .header("x-big", &"a".repeat(30_000))
        .await
        .expect(401);
    let answer = rig
        .client()
        .raw(&format!(
            "GET / HTTP/1.1\r\nHost: a\r\nX-Big: {}\r\n\r\n",
            "a".repeat(40_000)
        ))
        .await;
    assert!(answer.starts_with("HTTP/1.1 431"), "{answer}");
}

#[tokio::test]
async fn slow_headers_and_slow_bodies_get_408_and_idle_connections_are_closed() {
    let rig = Rig::with(Sqlite, "[limits]\nrequest_seconds = 1").await;
    let client = rig.client();
    let slow_body = "POST /_doorward/login HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\na";
    let (head, body, idle) = tokio::join!(
        client.raw("GET / HTTP/1.1\r\nHo"),
        client.raw(slow_body),
        client.raw("")
    );
    assert!(
        head.starts_with("HTTP/1.1 408") && body.starts_with("HTTP/1.1 408"),
        "{head}{body}"
    );
    assert_eq!(idle, "");
}

#[tokio::test]
async fn an_oversize_body_gets_413_on_our_routes_only() {
    let rig = Rig::new(Sqlite).await;
    let head = "POST /_doorward/login HTTP/1.1\r\nHost: a";
    assert!(
        rig.client()
            .raw(&format!("{head}\r\nContent-Length: 1048577\r\n\r\n"))
            .await
            .starts_with("HTTP/1.1 413")
    );
    let chunked = format!(
        "{head}\r\nTransfer-Encoding: chunked\r\n\r\n200000\r\n{}",
        "a".repeat(2 << 20)
    );
    assert!(rig.client().raw(&chunked).await.starts_with("HTTP/1.1 413"));
    let echo = rig
        .browser("alice")
        .await
        .post("/")
        .body("text/plain", "a".repeat(2 << 20))
        .await
        .json();
    assert_eq!(echo["body"].as_str().unwrap().len(), 2 << 20);
}

#[tokio::test]
async fn connections_past_the_limit_get_503_and_sockets_count() {
    let rig = Rig::with(Sqlite, "upstream = 'UPSTREAM'\n[limits]\nconnections = 2").await;
    let browser = rig.browser("alice").await;
    let mut sockets = Vec::new();
    while sockets.len() < 2 {
        sockets.extend(crate::tests::gate::streams::connect(&browser, "/ws", None).await);
    }
    assert!(
        browser
            .raw("GET / HTTP/1.1\r\nHost: a\r\n\r\n")
            .await
            .starts_with("HTTP/1.1 503")
    );
    sockets.pop();
    eventually(async || {
        browser
            .raw("GET /_doorward/healthz HTTP/1.0\r\n\r\n")
            .await
            .contains(" 200 ")
    })
    .await;
}
