//! The body of an HTTP/2 request that is answered before it was read.
//!
//! Dropping such a body resets its stream. The protocol allows that, but some releases of libcurl
//! then discard the answer, and with it the challenge that they were waiting for.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use tokio::runtime::Handle;
use tokio::time::timeout;

/// Past this, the stream is reset after all.
const MOST_DISCARDED_BYTES: usize = 4 << 20;

/// A body whose unread rest is taken in and discarded when it is dropped.
pub(super) struct DrainOnDrop {
    /// `None` only while it is dropped.
    body: Option<Incoming>,
    time_limit: Duration,
}

impl DrainOnDrop {
    pub fn new(body: Incoming, time_limit: Duration) -> Self {
        Self {
            body: Some(body),
            time_limit,
        }
    }
}

impl Body for DrainOnDrop {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        match &mut self.body {
            Some(body) => Pin::new(body).poll_frame(context),
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        let hint = self.body.as_ref().map(Incoming::size_hint);
        hint.unwrap_or_default()
    }
}

impl Drop for DrainOnDrop {
    fn drop(&mut self) {
        if let Some(body) = self.body.take()
            && !body.is_end_stream()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(drain(body, self.time_limit));
        }
    }
}

async fn drain(body: Incoming, time_limit: Duration) {
    let mut body = Limited::new(body, MOST_DISCARDED_BYTES);
    let discarding = async { while let Some(Ok(_)) = body.frame().await {} };
    let _ = timeout(time_limit, discarding).await;
}
