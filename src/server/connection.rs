//! One connection: HTTP on it, and the limits on its headers' size and time.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::dispatch::Site;
use crate::web::peer::Peer;

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

pub(super) async fn serve(
    stream: TcpStream,
    peer: Peer,
    tls: Option<TlsAcceptor>,
    site: Arc<Site>,
    stop: CancellationToken,
) {
    tune(&stream);
    let (hang_up, peer) = (peer.hang_up.clone(), Arc::new(peer));
    match tls {
        Some(tls) => hang_up
            .run_until_cancelled(Box::pin(serve_tls(stream, peer, tls, site, stop)))
            .await
            .map(drop),
        None => {
            hang_up
                .run_until_cancelled(serve_http1(stream, peer, site, stop))
                .await
        }
    };
}

async fn serve_tls(
    stream: TcpStream,
    peer: Arc<Peer>,
    tls: TlsAcceptor,
    site: Arc<Site>,
    stop: CancellationToken,
) -> Option<()> {
    let handshake = async {
        let mut first = [0];
        stream.peek(&mut first).await.ok()?;
        if first[0].is_ascii_uppercase() {
            refuse(
                stream,
                "400 Bad Request",
                "This port speaks HTTPS. Start the address with https://.",
            )
            .await;
            return None;
        }
        tls.accept(stream).await.ok()
    };
    let stream = stop
        .run_until_cancelled(timeout(site.gate.config.limits.request_time, handshake))
        .await?
        .ok()??;
    match stream.get_ref().1.alpn_protocol() {
        Some(b"h2") => serve_http2(stream, peer, site, stop).await,
        _ => serve_http1(stream, peer, site, stop).await,
    }
    Some(())
}

async fn serve_http2(
    stream: impl Stream,
    peer: Arc<Peer>,
    site: Arc<Site>,
    stop: CancellationToken,
) {
    let (limits, was_used) = (&site.gate.config.limits, AtomicBool::new(false));
    let mut http = http2::Builder::new(TokioExecutor::new());
    http.timer(TokioTimer::new())
        .max_concurrent_streams(100)
        .max_header_list_size(limits.header_bytes as u32);
    let service = service_fn(|request| {
        was_used.store(true, Relaxed);
        let (site, peer) = (site.clone(), peer.clone());
        async move { Ok::<_, Infallible>(site.answer(request, &peer).await) }
    });
    let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
    // Each request under way holds the peer, so that is how an idle connection is known.
    let is_busy = || was_used.swap(false, Relaxed) || Arc::strong_count(&peer) > 1;
    loop {
        match stop
            .run_until_cancelled(timeout(limits.request_time, &mut connection))
            .await
        {
            Some(Ok(_)) => return,
            Some(Err(_)) if is_busy() => {}
            _ => break,
        }
    }
    connection.as_mut().graceful_shutdown();
    while timeout(limits.request_time, &mut connection).await.is_err() && is_busy() {}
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

    let service = service_fn(|request| {
        let (site, peer) = (site.clone(), peer.clone());
        Box::pin(async move { Ok::<_, Infallible>(site.answer(request, &peer).await) })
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
    // An idle connection is closed without a word, since the client may be about to use it.
    if result.is_err_and(|error| error.is_timeout()) && !parts.read_buf.is_empty() {
        refuse(
            parts.io.into_inner(),
            "408 Request Timeout",
            "The request's headers took too long to arrive.",
        )
        .await;
    } else if !stop.is_cancelled() {
        linger(parts.io.into_inner()).await;
    }
}

/// Answers a connection on which no request was read.
pub(super) async fn refuse(mut stream: impl Stream, status: &str, why: &str) {
    let head = format!(
        "HTTP/1.1 {status}\r\ncontent-type: text/plain\r\nconnection: close\r\nretry-after: 1"
    );
    let reply = format!("{head}\r\ncontent-length: {}\r\n\r\n{why}\n", why.len() + 1);
    if timeout(Duration::from_secs(1), stream.write_all(reply.as_bytes()))
        .await
        .is_ok()
    {
        linger(stream).await;
    }
}

/// Closing a socket with unread bytes resets it, and the client would lose the answer.
async fn linger(mut stream: impl Stream) {
    let _ = stream.shutdown().await;
    let _ = timeout(
        Duration::from_secs(1),
        tokio::io::copy(&mut stream, &mut tokio::io::sink()),
    )
    .await;
}

/// Best effort: a connection works without any of these.
fn tune(stream: &TcpStream) {
    let socket = SockRef::from(stream);
    let _ = socket.set_tcp_nodelay(true);
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)));
    // Frees the place of a client that has stopped reading.
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_user_timeout(Some(Duration::from_secs(120)));
}
