//! Accepts a WebSocket only to close it. A browser's script can read a close code, but not an HTTP status.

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
use crate::web::{browser, reply};

/// `None` unless this is a socket, of a dialect that refuses them so, that a new token could open.
pub(crate) fn close_as_unauthorised(
    visit: &Visit,
    request: &mut Parts,
    error: &Error,
) -> Option<Response> {
    let applies =
        visit.app.dialect?.closes_sockets() && browser::asks_for_websocket(&request.headers);
    let has_token = visit
        .target
        .query()?
        .split('&')
        .any(|pair| pair.starts_with("token="));
    if !applies
        || !has_token
        || reply::status(error) != StatusCode::UNAUTHORIZED && !matches!(error, Error::Disabled)
    {
        return None;
    }
    let proof = [
        request.headers.get("sec-websocket-key")?.as_bytes(),
        b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11",
    ]
    .concat();
    let accept = BASE64_STANDARD.encode(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, &proof));
    let (upgrade, place) = (
        request.extensions.remove::<OnUpgrade>()?,
        visit.peer.clone(),
    );
    tokio::spawn(tokio::time::timeout(Duration::from_secs(1), async move {
        const REASON: &[u8] = b"Invalid or expired token";
        let (mut socket, _place) = (TokioIo::new(upgrade.await.ok()?), place);
        socket
            .write_all(
                &[
                    &[0x88, 2 + REASON.len() as u8],
                    &1008_u16.to_be_bytes(),
                    REASON,
                ]
                .concat(),
            )
            .await
            .ok()?;
        socket.shutdown().await.ok()?;
        tokio::io::copy(&mut socket, &mut tokio::io::sink())
            .await
            .ok()
    }));
    Some(
        (
            StatusCode::SWITCHING_PROTOCOLS,
            [
                ("upgrade", "websocket"),
                ("connection", "Upgrade"),
                ("sec-websocket-accept", &accept),
            ],
        )
            .into_response(),
    )
}
