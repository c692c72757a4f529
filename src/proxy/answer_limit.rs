//! How long an app may take to begin its answer. The time starts anew with each piece of the
//! request that the app takes, and stands still while the client is the slow one.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

pub(super) struct AnswerLimit {
    /// `None` is for ever.
    limit: Option<Duration>,
    /// Only a request with a body has turns.
    turn: Option<Arc<Mutex<Turn>>>,
}

/// Who is being waited for.
#[derive(Clone, Copy)]
enum Turn {
    Client,
    App { since: Instant },
}

impl AnswerLimit {
    pub fn new(limit: Option<Duration>) -> Self {
        Self { limit, turn: None }
    }

    /// Wraps the request's body, to follow its progress.
    pub fn follow(&mut self, body: Body) -> Body {
        if self.limit.is_none() || body.is_end_stream() {
            return body;
        }
        let turn = Arc::new(Mutex::new(Turn::app()));
        self.turn = Some(turn.clone());
        Body::new(Upload { body, turn })
    }

    /// Resolves, with the limit, when the app has used it up.
    pub async fn reached(&self) -> Duration {
        let Some(limit) = self.limit else {
            return std::future::pending().await;
        };
        let mut left = limit;
        while !left.is_zero() {
            sleep(left).await;
            left = match self.turn.as_ref().map(|turn| *turn.lock()) {
                Some(Turn::Client) => limit,
                Some(Turn::App { since }) => limit.saturating_sub(since.elapsed()),
                None => Duration::ZERO,
            };
        }
        limit
    }
}

impl Turn {
    fn app() -> Self {
        Self::App {
            since: Instant::now(),
        }
    }
}

struct Upload {
    body: Body,
    turn: Arc<Mutex<Turn>>,
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        *self.turn.lock() = match frame {
            Poll::Pending => Turn::Client,
            Poll::Ready(_) => Turn::app(),
        };
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
