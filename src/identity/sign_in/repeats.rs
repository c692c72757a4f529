//! Makes a double click harmless at a step that spends a single-use secret.
//!
//! The browser drops the first reply, cookie and all, and sends the same request again. That one
//! waits for the first and gets its result: nothing is checked, spent, counted or issued twice.
//! Only successes are kept, for moments, in this process's memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use uuid::Uuid;

use super::attempt::SignedIn;
use crate::identity::{Error, Result};
use crate::model::{Clock, Digest, Timestamp};

const WINDOW: Duration = Duration::from_secs(10);

/// Remembers what the requests of the last moments came to.
pub(crate) struct Repeats {
    clock: Arc<dyn Clock>,
    by_request: Mutex<HashMap<Digest, Arc<Slot>>>,
}

/// A request, as far as it matters whether it has come before.
pub(crate) struct Submission {
    /// Must cover all that was sent, and a secret of the browser that sent it.
    pub digest: Digest,
    /// The session that the browser holds.
    pub session: Option<Uuid>,
}

#[derive(Default)]
struct Slot {
    turn: tokio::sync::Mutex<()>,
    success: Mutex<Option<Success>>,
}

#[derive(Clone)]
struct Success {
    signed_in: Option<SignedIn>,
    expires_at: Timestamp,
    /// Whether its session has been used. The browser has its cookie then, so a request without
    /// that cookie is a replay by someone else.
    has_arrived: bool,
}

impl Repeats {
    pub(in crate::identity) fn new(clock: Arc<dyn Clock>) -> Self {
        Self {
            clock,
            by_request: Mutex::default(),
        }
    }

    /// Runs a step that ends in a session, unless this very request has just done so.
    pub async fn sign_in_once(
        &self,
        submission: Submission,
        step: impl Future<Output = Result<SignedIn>>,
    ) -> Result<SignedIn> {
        let step = async { step.await.map(Some) };
        let signed_in = self.once(submission, step).await?;
        signed_in.ok_or(Error::StepExpired)
    }

    /// The same for a step that gives no session.
    pub async fn change_once(
        &self,
        submission: Submission,
        step: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let step = async { step.await.map(|()| None) };
        self.once(submission, step).await?;
        Ok(())
    }

    pub(in crate::identity) fn note_use(&self, session: Uuid) {
        let mut by_request = self.by_request.lock();
        self.forget_old(&mut by_request);
        for slot in by_request.values() {
            if let Some(success) = slot.success.lock().as_mut()
                && success.session() == Some(session)
            {
                success.has_arrived = true;
            }
        }
    }

    async fn once(
        &self,
        submission: Submission,
        step: impl Future<Output = Result<Option<SignedIn>>>,
    ) -> Result<Option<SignedIn>> {
        let slot = self.slot(submission.digest);
        let _turn = slot.turn.lock().await;
        let earlier = slot.success.lock().clone();
        if let Some(earlier) = earlier
            && self.clock.now() < earlier.expires_at
            && (!earlier.has_arrived || earlier.session() == submission.session)
        {
            return Ok(earlier.signed_in);
        }
        let signed_in = step.await?;
        *slot.success.lock() = Some(Success {
            signed_in: signed_in.clone(),
            expires_at: self.clock.now() + WINDOW,
            has_arrived: false,
        });
        Ok(signed_in)
    }

    fn slot(&self, request: Digest) -> Arc<Slot> {
        let mut by_request = self.by_request.lock();
        self.forget_old(&mut by_request);
        by_request.entry(request).or_default().clone()
    }

    /// Keeps only the requests that are under way or have just succeeded.
    fn forget_old(&self, by_request: &mut HashMap<Digest, Arc<Slot>>) {
        let now = self.clock.now();
        by_request.retain(|_, slot| {
            let is_under_way = Arc::strong_count(slot) > 1;
            let success = slot.success.lock();
            is_under_way || success.as_ref().is_some_and(|it| now < it.expires_at)
        });
    }
}

impl Success {
    fn session(&self) -> Option<Uuid> {
        let signed_in = self.signed_in.as_ref()?;
        Some(signed_in.session.id)
    }
}
