//! Ends streams and sockets within a second of the moment their caller loses access.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::BoxError;
use axum::body::Body;
use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::gate::{Gate, Pass, Visit};
use crate::identity::Error;

/// With the 200 ms that another process's change takes to arrive, this stays under a second.
const RECHECK_INTERVAL: Duration = Duration::from_millis(400);

/// Repeats the decision on a request for as long as its stream or socket is open.
#[derive(Clone)]
pub(super) struct Watch {
    pub gate: Arc<Gate>,
    pub visit: Arc<Visit>,
    pub pass: Pass,
}

impl Watch {
    /// Resolves when the gate would no longer let the request through, or can no longer tell.
    pub async fn ended(&self) -> Error {
        loop {
            sleep(RECHECK_INTERVAL).await;
            let mut decision = Box::pin(self.gate.decide_again(&self.visit, &self.pass));
            let decision = loop {
                match timeout(RECHECK_INTERVAL, &mut decision).await {
                    Ok(decision) => break decision,
                    Err(_) if self.gate.identity.is_ready() => {}
                    Err(_) => break Err(Error::store_down()),
                }
            };
            if let Err(refusal) = decision {
                return refusal;
            }
        }
    }

    /// Starts watching in a task of its own, which goes on while a slow reader keeps the body from
    /// being polled.
    fn spawn(self) -> WatchTask {
        let (sender, access_lost) = oneshot::channel();
        let task = tokio::spawn(async move {
            self.ended().await;
            let _ = sender.send(());
            // A body that is being polled ends by itself meanwhile, which aborts this task.
            sleep(RECHECK_INTERVAL / 2).await;
            self.visit.peer.hang_up.cancel();
        });
        WatchTask {
            access_lost,
            _task: AbortOnDropHandle::new(task),
        }
    }

    /// Wraps a body so that it fails once the caller has lost access.
    pub fn over<B>(self, body: B) -> Body
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        Body::new(Watched {
            body,
            watch: Some(self),
            polled: false,
            task: None,
        })
    }
}

struct Watched<B> {
    body: B,
    watch: Option<Watch>,
    polled: bool,
    /// Started at the second poll: most bodies are whole after the first, and never pay for a task.
    task: Option<WatchTask>,
}

struct WatchTask {
    access_lost: oneshot::Receiver<()>,
    _task: AbortOnDropHandle<()>,
}

impl<B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Unpin> http_body::Body
    for Watched<B>
{
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let is_first_poll = !self.polled;
        self.polled = true;
        if is_first_poll {
            let frame = Pin::new(&mut self.body).poll_frame(context);
            if frame.is_ready() {
                return frame.map_err(Into::into);
            }
        }
        if let Some(watch) = self.watch.take() {
            self.task = Some(watch.spawn());
        }
        let has_lost_access = match &mut self.task {
            Some(task) => Pin::new(&mut task.access_lost).poll(context).is_ready(),
            None => true,
        };
        if has_lost_access {
            self.task = None;
            return Poll::Ready(Some(Err("the caller lost access".into())));
        }
        Pin::new(&mut self.body)
            .poll_frame(context)
            .map_err(Into::into)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
