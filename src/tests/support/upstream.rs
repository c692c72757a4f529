//! The app behind the gate. It answers with the request as it arrived.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{SinkExt, StreamExt, stream};
use http::{HeaderMap, HeaderName, Request, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Map, Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;

pub struct Upstream {
    pub address: SocketAddr,
    pub connections: Arc<AtomicUsize>,
    pub requests: Arc<AtomicUsize>,
}

impl Upstream {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let upstream = Self {
            address: listener.local_addr().unwrap(),
            connections: Arc::default(),
            requests: Arc::default(),
        };
        let connections = upstream.connections.clone();
        let requests = upstream.requests.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                connections.fetch_add(1, SeqCst);
                tokio::spawn(serve(stream, requests.clone()));
            }
        });
        upstream
    }
}

/// Serves one connection, and counts its requests.
pub async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    requests: Arc<AtomicUsize>,
) {
    let service = service_fn(|request| {
        requests.fetch_add(1, SeqCst);
        async {
            let response = answer(request).await;
            Ok::<_, Infallible>(response)
        }
    });
    let _ = http1::Builder::new()
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades()
        .await;
}

async fn answer(request: Request<Incoming>) -> Response {
    if let Some(key) = request.headers().get("sec-websocket-key") {
        let accept_key = derive_accept_key(key.as_bytes());
        return accept_socket(request, &accept_key);
    }
    match request.uri().path() {
        "/events" => one_event_then_silence(),
        "/endless" => endless_body(),
        "/mirror" => Body::new(request.into_body()).into_response(),
        "/never" => std::future::pending().await,
        "/slow" => {
            tokio::time::sleep(Duration::from_millis(300)).await;
            echo(request).await
        }
        _ => echo(request).await,
    }
}

/// The socket sends each message back, after the target that it was opened with.
fn accept_socket(mut request: Request<Incoming>, accept_key: &str) -> Response {
    let upgrade = hyper::upgrade::on(&mut request);
    let target = request.uri().to_string();
    tokio::spawn(async move {
        let upgraded = upgrade.await.unwrap();
        let stream = TokioIo::new(upgraded);
        let mut socket = WebSocketStream::from_raw_socket(stream, Role::Server, None).await;
        while let Some(Ok(message)) = socket.next().await {
            let _ = socket.send(format!("{target} {message}").into()).await;
        }
    });
    let headers = [
        ("upgrade", "websocket"),
        ("connection", "upgrade"),
        ("sec-websocket-accept", accept_key),
    ];
    (StatusCode::SWITCHING_PROTOCOLS, headers).into_response()
}

fn one_event_then_silence() -> Response {
    let event = stream::once(async { Ok::<_, Infallible>("data: hello\n\n") });
    Body::from_stream(event.chain(stream::pending())).into_response()
}

fn endless_body() -> Response {
    let chunks = stream::repeat_with(|| Ok::<_, Infallible>(vec![0; 1 << 16]));
    Body::from_stream(chunks).into_response()
}

/// Describes the request in JSON. A request header `reply-NAME` comes back as the header `NAME`.
async fn echo(request: Request<Incoming>) -> Response {
    let (head, body) = request.into_parts();
    let body = body.collect().await.unwrap().to_bytes();
    let description = json!({
        "method": head.method.as_str(),
        "target": head.uri.to_string(),
        "headers": headers_as_json(&head.headers),
        "body": String::from_utf8_lossy(&body),
    });
    let mut response = axum::Json(description).into_response();
    for (name, value) in &head.headers {
        if let Some(name) = name.as_str().strip_prefix("reply-") {
            let name: HeaderName = name.parse().unwrap();
            response.headers_mut().append(name, value.clone());
        }
    }
    response
}

/// The values of a repeated header are joined with ` | `.
fn headers_as_json(headers: &HeaderMap) -> Map<String, Value> {
    let mut object = Map::new();
    for name in headers.keys() {
        let values: Vec<_> = headers
            .get_all(name)
            .iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()))
            .collect();
        object.insert(name.to_string(), values.join(" | ").into());
    }
    object
}
