//! Reads the rest of a short request whose app answered without it. hyper would close the client's
//! connection unannounced, and the next request on it would be lost.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;
use tokio::runtime::Handle;
use tokio::time::timeout;

const MAX_BYTES: u64 = 64 * 1024;
const TIME_LIMIT: Duration = Duration::from_secs(5);

pub(super) fn drained_if_dropped(body: Body) -> Body {
    match body.size_hint().exact() {
        Some(1..=MAX_BYTES) => Body::new(Draining(body)),
        _ => body,
    }
}

struct Draining(Body);

impl Drop for Draining {
    fn drop(&mut self) {
        if self.0.is_end_stream() {
            return;
        }
        let rest = std::mem::take(&mut self.0);
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(timeout(TIME_LIMIT, rest.collect()));
        }
    }
}

impl http_body::Body for Draining {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.0).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}
