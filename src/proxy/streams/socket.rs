//! Accepts a WebSocket only to close it. A browser's script can read a close code, but not an HTTP
//! status.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::StatusCode;
use http::request::Parts;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;

use crate::gate::Visit;
use crate::identity::Error;
use crate::web::peer::Peer;
use crate::web::{browser, reply};

/// RFC 6455 has the server hash this along with the client's key.
const HANDSHAKE_GUID: &[u8] = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11";

/// The first byte of an unfragmented close frame.
const CLOSE_FRAME: u8 = 0x88;
const POLICY_VIOLATION: u16 = 1008;
const REASON: &[u8] = b"Invalid or expired token";

/// `None` unless the request opens a socket, its dialect refuses sockets this way, and a new token
/// could help.
pub(crate) fn close_as_unauthorised(
    visit: &Visit,
    request: &mut Parts,
    error: &Error,
) -> Option<Response> {
    let dialect = visit.app.dialect?;
    if !dialect.closes_sockets() || !browser::asks_for_websocket(&request.headers) {
        return None;
    }
    let query = visit.target.query()?;
    let has_token = query.split('&').any(|pair| pair.starts_with("token="));
    let is_about_token =
        reply::status(error) == StatusCode::UNAUTHORIZED || matches!(error, Error::Disabled);
    if !has_token || !is_about_token {
        return None;
    }
    let key = request.headers.get("sec-websocket-key")?;
    let accept = accept_value(key.as_bytes());
    let upgrade = request.extensions.remove::<OnUpgrade>()?;
    let closing = send_close(upgrade, visit.peer.clone());
    tokio::spawn(tokio::time::timeout(Duration::from_secs(1), closing));

    let headers = [
        ("upgrade", "websocket"),
        ("connection", "Upgrade"),
        ("sec-websocket-accept", &accept),
    ];
    Some((StatusCode::SWITCHING_PROTOCOLS, headers).into_response())
}

fn accept_value(key: &[u8]) -> String {
    let input = [key, HANDSHAKE_GUID].concat();
    BASE64_STANDARD.encode(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, &input))
}

/// Holds the peer, so that the socket counts against the connection limit until it is closed.
async fn send_close(upgrade: OnUpgrade, _peer: Arc<Peer>) -> Option<()> {
    let upgraded = upgrade.await.ok()?;
    let mut socket = TokioIo::new(upgraded);
    let code = POLICY_VIOLATION.to_be_bytes();
    let length = (code.len() + REASON.len()) as u8;
    let frame = [&[CLOSE_FRAME, length], &code, REASON].concat();
    socket.write_all(&frame).await.ok()?;
    socket.shutdown().await.ok()?;

    // Closing with unread bytes would reset the connection, and the client could lose the frame.
    let mut sink = tokio::io::sink();
    tokio::io::copy(&mut socket, &mut sink).await.ok()?;
    Some(())
}
