//! Ends streams and sockets within a second of the moment their caller loses access.

use std::convert::Infallible;
use std::future::pending;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use axum::BoxError;
use axum::body::Body;
use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::gate::{Gate, Pass, Visit};
use crate::identity::{Error, Subscription};

/// How old a request is before it is watched. Most have their answer by then, and pay nothing.
const WATCH_AFTER: Duration = Duration::from_millis(400);

/// How long a decision may wait for a store that has stopped answering.
const STALL_LIMIT: Duration = Duration::from_millis(400);

/// The same for the wait until it is a stream's turn to decide.
const TURN_STALL_LIMIT: Duration = Duration::from_millis(200);

/// How long a body gets to fail, before its whole connection is closed.
const HANG_UP_AFTER: Duration = Duration::from_millis(200);

/// Repeats the decision on a request whenever its outcome may have changed, for as long as its
/// stream or socket is open.
#[derive(Clone)]
pub(in crate::proxy) struct Watch {
    pub gate: Arc<Gate>,
    pub visit: Arc<Visit>,
    pub pass: Pass,
}

impl Watch {
    /// Resolves when the gate would no longer let the request through, or can no longer tell.
    pub async fn ended(&self) -> Error {
        sleep(WATCH_AFTER).await;
        let never = pin!(pending::<Infallible>());
        // Boxed, so that the future of every request does not have to hold it.
        let Err(refusal) = Box::pin(self.while_allowed(never)).await;
        refusal
    }

    /// Runs `work` until it is done or the caller loses access. It stands still from each change
    /// until the gate has decided again.
    pub(super) async fn while_allowed<F: Future>(
        &self,
        mut work: Pin<&mut F>,
    ) -> Result<F::Output, Error> {
        let streams = &self.gate.identity.streams;
        let subscription = streams.subscribe(self.pass.holder.basis());
        loop {
            let began = Instant::now();
            // Boxed, so that a sleeping stream does not hold the memory of a decision.
            Box::pin(self.decide_again(&subscription)).await?;
            tokio::select! {
                biased;
                () = subscription.woken(began) => {}
                output = &mut work => return Ok(output),
            }
        }
    }

    async fn decide_again(&self, subscription: &Subscription<'_>) -> Result<(), Error> {
        // In an outage it goes on out of turn, since a public stream does not need the store.
        let turn = subscription.turn();
        let _turn = self.unless_stalled(TURN_STALL_LIMIT, turn).await;

        self.gate.identity.metrics().stream_checks.inc();
        let decision = async {
            let earlier = &self.pass.holder;
            let holder = self.gate.decide_again(&self.visit, earlier).await?;
            subscription.renew(holder.basis()).await
        };
        let decision = self.unless_stalled(STALL_LIMIT, decision).await;
        decision.unwrap_or_else(|| Err(Error::store_down()))
    }

    /// Gives up after `limit`, but only once the store no longer answers at all.
    async fn unless_stalled<F: Future>(&self, limit: Duration, step: F) -> Option<F::Output> {
        let mut step = pin!(step);
        loop {
            match timeout(limit, &mut step).await {
                Ok(output) => return Some(output),
                Err(_) if self.gate.identity.is_ready() => {}
                Err(_) => return None,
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
            sleep(HANG_UP_AFTER).await;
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
