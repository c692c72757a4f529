//! Sockets, streams and uploads, and how they end with their session.

use std::sync::atomic::Ordering::SeqCst;

use futures_util::{SinkExt, StreamExt};
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, Message};

use crate::tests::prelude::*;

/// Only keeps a broken test from hanging.
pub const PATIENCE: Duration = Duration::from_secs(10);

/// The socket, or the status that refused it.
pub async fn connect(
    client: &Client,
    target: &str,
    origin: Option<&str>,
) -> Result<WebSocketStream<TcpStream>, u16> {
    let mut request = format!("ws://{}{target}", client.address)
        .into_client_request()
        .unwrap();
    request
        .headers_mut()
        .insert("cookie", client.cookie_line("/").parse().unwrap());
    request
        .headers_mut()
        .extend(origin.map(|origin| (http::header::ORIGIN, origin.parse().unwrap())));
    match tokio_tungstenite::client_async(
        request,
        TcpStream::connect(client.address).await.unwrap(),
    )
    .await
    {
        Ok((socket, _)) => Ok(socket),
        Err(Error::Http(response)) => Err(response.status().as_u16()),
        Err(error) => panic!("{error}"),
    }
}

pub async fn echo(socket: &mut WebSocketStream<TcpStream>) -> String {
    socket.send(Message::text("ping")).await.unwrap();
    socket.next().await.unwrap().unwrap().to_string()
}

#[tokio::test]
async fn a_socket_needs_a_session_and_the_apps_own_origin() {
    let rig = Rig::new(Sqlite).await;
    let browser = rig.browser("alice").await;
    assert_eq!(connect(&rig.client(), "/ws", None).await.err(), Some(401));
    for origin in ["http://evil.test", "http://127.0.0.1:1", "null"] {
        assert_eq!(
            connect(&browser, "/ws", Some(origin)).await.err(),
            Some(403)
        );
    }
    let mut socket = connect(
        &browser,
        "/ws?a=1",
        Some(&format!("http://{}", browser.address)),
    )
    .await
    .unwrap();
    assert_eq!(echo(&mut socket).await, "/ws?a=1 ping");
}

on_both_engines!(sockets_streams_and_waiting_requests_end_with_their_session);

async fn sockets_streams_and_waiting_requests_end_with_their_session(engine: Engine) {
    let rig = Rig::new(engine).await;
    rig.add("bob", Role::Viewer).await;
    let bob = rig.browser("bob").await;
    let alice = rig.browser("alice").await;
    let mut socket = connect(&bob, "/ws", None).await.unwrap();
    let mut bystander = connect(&alice, "/ws", None).await.unwrap();
    let mut events = bob.get("/events").stream().await.into_body();
    assert_eq!(
        events.frame().await.unwrap().unwrap().into_data().unwrap(),
        "data: hello\n\n"
    );
    let waiting = tokio::spawn(bob.get("/never").into_future());
    eventually(async || rig.upstream.requests.load(SeqCst) == 4).await;

    rig.second_identity()
        .await
        .accounts
        .change(
            &operator(),
            rig.id("bob").await,
            Changes {
                disabled: Some(true),
                ..Changes::default()
            },
        )
        .await
        .unwrap();
    assert!(!matches!(
        timeout(PATIENCE, socket.next()).await.unwrap(),
        Some(Ok(_))
    ));
    assert!(
        timeout(PATIENCE, events.frame())
            .await
            .unwrap()
            .unwrap()
            .is_err()
    );
    timeout(PATIENCE, waiting)
        .await
        .unwrap()
        .unwrap()
        .expect(401);
    assert_eq!(echo(&mut bystander).await, "/ws ping");
}

#[tokio::test]
async fn a_socket_ends_when_its_session_expires() {
    let rig = Rig::new(Sqlite).await;
    let mut socket = connect(&rig.browser("alice").await, "/ws", None)
        .await
        .unwrap();
    rig.advance(DAY * 31);
    assert!(!matches!(
        timeout(PATIENCE, socket.next()).await.unwrap(),
        Some(Ok(_))
    ));
}

#[tokio::test]
async fn an_upload_reaches_the_app_before_it_is_complete() {
    let rig = Rig::new(Sqlite).await;
    let browser = rig.browser("alice").await;
    let mut stream = TcpStream::connect(browser.address).await.unwrap();
    let head = format!(
        "POST /mirror HTTP/1.1\r\nHost: a\r\nCookie: {}\r\nContent-Length: 9999999999",
        browser.cookie_line("/")
    );
    stream
        .write_all(format!("{head}\r\n\r\nfirst part").as_bytes())
        .await
        .unwrap();
    let mut answer = Vec::new();
    while !answer.ends_with(b"first part") {
        answer.push(timeout(PATIENCE, stream.read_u8()).await.unwrap().unwrap());
    }
    assert!(answer.starts_with(b"HTTP/1.1 200"));
}

#[tokio::test]
async fn shutdown_lets_a_request_that_is_under_way_finish() {
    let mut rig = Rig::new(Sqlite).await;
    let browser = rig.browser("alice").await;
    let request = tokio::spawn(browser.get("/slow").into_future());
    eventually(async || rig.upstream.requests.load(SeqCst) == 1).await;
    rig.stop().await;
    request.await.unwrap().expect(200);
}

#[tokio::test]
async fn a_stream_whose_reader_has_stalled_ends_with_its_session_too() {
    let rig = Rig::new(Sqlite).await;
    let _unread = rig.browser("alice").await.get("/endless").stream().await;
    let streams = || std::sync::Arc::strong_count(&rig.upstream.requests);
    let with_stream = streams();
    tokio::time::sleep(Duration::from_millis(300)).await;
    rig.disable("alice").await;
    eventually(async || streams() < with_stream).await;
}
