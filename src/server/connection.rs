//! One connection: HTTP on it, and the limits on its headers' size and time.

use std::convert::Infallible;
use std::io::Cursor;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{Method, Request, StatusCode};
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;
use tokio_util::sync::CancellationToken;

use super::raw_targets::EscapingStream;
use super::site::Site;
use super::tls::Tls;
use super::unread_body::DrainOnDrop;
use crate::outside::small_writes::SmallWrites;
use crate::web::peer::Peer;

/// How long a client gets to take a refusal, and then to close its side.
const CLOSING_TIME: Duration = Duration::from_secs(1);

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

pub(super) async fn serve(
    stream: TcpStream,
    peer: Peer,
    tls: Option<Tls>,
    site: Arc<Site>,
    stop: CancellationToken,
) {
    tune(&stream);
    let hang_up = peer.hang_up.clone();
    let peer = Arc::new(peer);
    if let Some(tls) = tls {
        // Boxed, so that a plain connection does not pay for the size of this future.
        let serving = Box::pin(serve_tls(stream, peer, tls, site, stop));
        hang_up.run_until_cancelled(serving).await;
    } else {
        // Not bound to a name first, which would keep the future in this one's state twice.
        hang_up
            .run_until_cancelled(serve_http1(SmallWrites(stream), peer, site, stop))
            .await;
    }
}

async fn serve_tls(
    stream: TcpStream,
    peer: Arc<Peer>,
    tls: Tls,
    site: Arc<Site>,
    stop: CancellationToken,
) {
    let time_limit = site.gate.config.limits.request_time;
    if site.takes_plain_metrics(&peer) {
        let start = timeout(time_limit, is_plain_http(&stream));
        match stop.run_until_cancelled(start).await {
            Some(Ok(true)) => return serve_http1(SmallWrites(stream), peer, site, stop).await,
            Some(Ok(false)) => {}
            _ => return,
        }
    }
    let handshake = timeout(time_limit, accept_tls(stream, &tls));
    let Some(Ok(Some(stream))) = stop.run_until_cancelled(handshake).await else {
        return;
    };
    let (_, session) = stream.get_ref();
    match session.alpn_protocol() {
        Some(b"h2") => serve_http2(stream, peer, site, stop).await,
        _ => serve_http1(stream, peer, site, stop).await,
    }
}

async fn accept_tls(stream: TcpStream, tls: &Tls) -> Option<TlsStream<TcpStream>> {
    if is_plain_http(&stream).await {
        let why = "This port speaks HTTPS. Start the address with https://.";
        refuse(stream, "400 Bad Request", why).await;
        return None;
    }
    tls.accept(stream).await
}

/// An HTTP method starts with a capital letter, and a TLS record never does.
async fn is_plain_http(stream: &TcpStream) -> bool {
    let mut first = [0];
    stream.peek(&mut first).await.is_ok() && first[0].is_ascii_uppercase()
}

async fn serve_http2(
    stream: impl Stream,
    peer: Arc<Peer>,
    site: Arc<Site>,
    stop: CancellationToken,
) {
    let limits = &site.gate.config.limits;
    let was_used = AtomicBool::new(false);
    let mut http = http2::Builder::new(TokioExecutor::new());
    http.timer(TokioTimer::new())
        .max_concurrent_streams(100)
        .max_header_list_size(limits.header_bytes as u32);
    let service = service_fn(|request: Request<Incoming>| {
        was_used.store(true, Relaxed);
        let request = request.map(|body| DrainOnDrop::new(body, limits.request_time));
        let site = site.clone();
        let peer = peer.clone();
        async move {
            let method = request.method().clone();
            let mut response = site.answer(request, &peer).await;
            drop_forbidden_body(&method, &mut response);
            Ok::<_, Infallible>(response)
        }
    });
    let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
    // Each request under way holds the peer, so that is how an idle connection is known.
    let is_busy = || was_used.swap(false, Relaxed) || Arc::strong_count(&peer) > 1;
    loop {
        let serving = timeout(limits.request_time, &mut connection);
        match stop.run_until_cancelled(serving).await {
            Some(Ok(_)) => return,
            Some(Err(_)) if is_busy() => {}
            _ => break,
        }
    }
    connection.as_mut().graceful_shutdown();
    while timeout(limits.request_time, &mut connection).await.is_err() && is_busy() {}
}

/// hyper does this itself only for HTTP/1. An HTTP/2 client takes such a body for a protocol error.
fn drop_forbidden_body(method: &Method, response: &mut Response) {
    match response.status() {
        StatusCode::NO_CONTENT => {
            response.headers_mut().remove(CONTENT_LENGTH);
        }
        StatusCode::NOT_MODIFIED => {}
        _ if method == Method::HEAD => {
            // An app's reply is empty already, which says nothing of the length that GET has.
            if let Some(length @ 1..) = response.body().size_hint().exact() {
                let header = response.headers_mut().entry(CONTENT_LENGTH);
                header.or_insert(length.into());
            }
        }
        _ => return,
    }
    *response.body_mut() = Body::empty();
}

async fn serve_http1(
    stream: impl Stream,
    peer: Arc<Peer>,
    site: Arc<Site>,
    stop: CancellationToken,
) {
    let limits = &site.gate.config.limits;
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(limits.request_time)
        .max_header_size(limits.header_bytes);

    let (stream, framing) = EscapingStream::new(stream);
    let service = service_fn(|request| {
        framing.report(&request);
        let site = site.clone();
        let peer = peer.clone();
        Box::pin(async move {
            let response = site.answer(request, &peer).await;
            Ok::<_, Infallible>(response)
        })
    });
    let mut connection = http
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades();
    let result = match stop.run_until_cancelled(&mut connection).await {
        Some(result) => result,
        None => {
            Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await
        }
    };
    let Some(parts) = connection.into_parts() else {
        return;
    };
    if result
        .as_ref()
        .is_err_and(hyper::Error::is_parse_version_h2)
    {
        // A gRPC client without TLS begins with HTTP/2 unasked.
        let stream = put_back(parts.read_buf, parts.io.into_inner());
        return Box::pin(serve_http2(stream, peer, site, stop)).await;
    }
    // An idle connection is closed without a word, since the client may be about to use it.
    let has_timed_out = result.is_err_and(|error| error.is_timeout());
    if has_timed_out && !parts.read_buf.is_empty() {
        let why = "The request's headers took too long to arrive.";
        refuse(parts.io.into_inner(), "408 Request Timeout", why).await;
    } else if !stop.is_cancelled() {
        linger(parts.io.into_inner()).await;
    }
}

/// A stream that yields `read` once more, before what is still to come.
fn put_back(read: Bytes, stream: impl Stream) -> impl Stream {
    let (reader, writer) = tokio::io::split(stream);
    tokio::io::join(Cursor::new(read).chain(reader), writer)
}

/// Answers a connection on which no request was read.
pub(super) async fn refuse(mut stream: impl Stream, status: &str, why: &str) {
    let head = format!(
        "HTTP/1.1 {status}\r\ncontent-type: text/plain\r\nconnection: close\r\nretry-after: 1"
    );
    let reply = format!("{head}\r\ncontent-length: {}\r\n\r\n{why}\n", why.len() + 1);
    let in_time = timeout(CLOSING_TIME, stream.write_all(reply.as_bytes())).await;
    if in_time.is_ok() {
        linger(stream).await;
    }
}

/// Closing a socket with unread bytes resets it, and the client would lose the answer.
async fn linger(mut stream: impl Stream) {
    let _ = stream.shutdown().await;
    let mut sink = tokio::io::sink();
    let _ = timeout(CLOSING_TIME, tokio::io::copy(&mut stream, &mut sink)).await;
}

/// Best effort: a connection works without any of these.
fn tune(stream: &TcpStream) {
    let socket = SockRef::from(stream);
    let _ = socket.set_tcp_nodelay(true);
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)));
    // Frees the slot of a client that has stopped reading.
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_user_timeout(Some(Duration::from_secs(120)));
}
