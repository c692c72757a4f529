//! The app behind the gate. It answers with the request as it arrived.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{SinkExt, StreamExt};
use http::{Request, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::{Map, json};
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
        let (connections, requests) = (upstream.connections.clone(), upstream.requests.clone());
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                connections.fetch_add(1, SeqCst);
                tokio::spawn(serve(stream, requests.clone()));
            }
        });
        upstream
    }
}

pub async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    requests: Arc<AtomicUsize>,
) {
    let service = hyper::service::service_fn(|request| {
        requests.fetch_add(1, SeqCst);
        async { Ok::<_, Infallible>(answer(request).await) }
    });
    let _ = hyper::server::conn::http1::Builder::new()
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades()
        .await;
}

async fn answer(mut request: Request<Incoming>) -> Response {
    if let Some(key) = request.headers().get("sec-websocket-key") {
        let accept = derive_accept_key(key.as_bytes());
        let (upgrade, target) = (hyper::upgrade::on(&mut request), request.uri().to_string());
        tokio::spawn(async move {
            let mut socket = WebSocketStream::from_raw_socket(
                TokioIo::new(upgrade.await.unwrap()),
                Role::Server,
                None,
            )
            .await;
            while let Some(Ok(message)) = socket.next().await {
                let _ = socket.send(format!("{target} {message}").into()).await;
            }
        });
        let headers = [
            ("upgrade", "websocket"),
            ("connection", "upgrade"),
            ("sec-websocket-accept", &accept),
        ];
        return (StatusCode::SWITCHING_PROTOCOLS, headers).into_response();
    }
    match request.uri().path() {
        "/events" => {
            let first =
                futures_util::stream::once(async { Ok::<_, Infallible>("data: hello\n\n") });
            return Body::from_stream(first.chain(futures_util::stream::pending())).into_response();
        }
        "/endless" => {
            return Body::from_stream(futures_util::stream::repeat_with(|| {
                Ok::<_, Infallible>(vec![0; 1 << 16])
            }))
            .into_response();
        }
        "/mirror" => return Body::new(request.into_body()).into_response(),
        "/never" => std::future::pending().await,
        "/slow" => tokio::time::sleep(Duration::from_millis(300)).await,
        _ => {}
    }
    let (head, body) = request.into_parts();
    let mut headers = Map::new();
    for name in head.headers.keys() {
        let values: Vec<_> = head
            .headers
            .get_all(name)
            .iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()))
            .collect();
        headers.insert(name.to_string(), values.join(" | ").into());
    }
    let body = String::from_utf8_lossy(&body.collect().await.unwrap().to_bytes()).into_owned();
    let echo = json!({ "method": head.method.as_str(), "target": head.uri.to_string(), "headers": headers, "body": body });
    let mut response = axum::Json(echo).into_response();
    // A request header `reply-NAME` comes back as the header `NAME`.
    for (name, value) in &head.headers {
        if let Some(name) = name.as_str().strip_prefix("reply-") {
            response
                .headers_mut()
                .append(name.parse::<http::HeaderName>().unwrap(), value.clone());
        }
    }
    response
}
