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
const EVERY: Duration = Duration::from_millis(400);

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
            sleep(EVERY).await;
            let mut decision = Box::pin(self.gate.decide_again(&self.visit, &self.pass));
            let decision = loop {
                match timeout(EVERY, &mut decision).await {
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

    pub fn over<B>(self, body: B) -> Body
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        Body::new(Watched {
            body,
            watch: Some(self),
            polled: false,
            ended: None,
        })
    }
}

struct Watched<B> {
    body: B,
    watch: Option<Watch>,
    polled: bool,
    /// Started at the second poll: most bodies are whole after the first, and never pay for a task.
    ended: Option<(oneshot::Receiver<()>, AbortOnDropHandle<()>)>,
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
        if !std::mem::replace(&mut self.polled, true)
            && let ready @ Poll::Ready(_) = Pin::new(&mut self.body).poll_frame(context)
        {
            return ready.map_err(Into::into);
        }
        if let Some(watch) = self.watch.take() {
            // A task of its own, so that the watch goes on while a slow reader keeps this body from being polled.
            let (tell, told) = oneshot::channel();
            let task = tokio::spawn(async move {
                watch.ended().await;
                let _ = tell.send(());
                sleep(EVERY / 2).await;
                watch.visit.peer.hang_up.cancel();
            });
            self.ended = Some((told, AbortOnDropHandle::new(task)));
        }
        if self
            .ended
            .as_mut()
            .is_none_or(|(told, _)| Pin::new(told).poll(context).is_ready())
        {
            self.ended = None;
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
