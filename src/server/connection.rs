//! One connection: HTTP on it, and the limits on its headers' size and time.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use super::dispatch::Site;
use crate::gate::Peer;

pub(super) async fn serve(stream: TcpStream, peer: Peer, site: Arc<Site>, stop: CancellationToken) {
    peer.hang_up.clone().run_until_cancelled_owned(converse(stream, peer, site, stop)).await;
}

async fn converse(stream: TcpStream, peer: Peer, site: Arc<Site>, stop: CancellationToken) {
    tune(&stream);
    let limits = &site.gate.config.limits;
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(limits.request_time).max_header_size(limits.header_bytes);

    let peer = Arc::new(peer);
    let service = service_fn(|request| {
        let (site, peer) = (site.clone(), peer.clone());
        Box::pin(async move { Ok::<_, Infallible>(site.answer(request, &peer).await) })
    });
    let mut connection = http.serve_connection(TokioIo::new(stream), service).with_upgrades();
    let result = match stop.run_until_cancelled(&mut connection).await {
        Some(result) => result,
        None => {
            Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await
        }
    };
    let Some(parts) = connection.into_parts() else { return };
    // An idle connection is closed without a word, since the client may be about to use it.
    if result.is_err_and(|error| error.is_timeout()) && !parts.read_buf.is_empty() {
        refuse(parts.io.into_inner(), "408 Request Timeout", "The request's headers took too long to arrive.").await;
    } else if !stop.is_cancelled() {
        linger(parts.io.into_inner()).await;
    }
}

/// Answers a connection on which no request was read.
pub(super) async fn refuse(mut stream: TcpStream, status: &str, why: &str) {
    let head = format!("HTTP/1.1 {status}\r\ncontent-type: text/plain\r\nconnection: close\r\nretry-after: 1");
    let reply = format!("{head}\r\ncontent-length: {}\r\n\r\n{why}\n", why.len() + 1);
    if tokio::time::timeout(Duration::from_secs(1), stream.write_all(reply.as_bytes())).await.is_ok() {
        linger(stream).await;
    }
}

/// Closing a socket with unread bytes resets it, and the client would lose the answer.
async fn linger(mut stream: TcpStream) {
    let _ = stream.shutdown().await;
    let _ = tokio::time::timeout(Duration::from_secs(1), tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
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
