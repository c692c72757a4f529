//! Tells open streams when to ask the gate again: after a change that concerns them, at the end of
//! what they rest on, and for as long as changes may go unnoticed.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::MutexGuard;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::identity::clients::registry::Clients;
use crate::identity::sessions::last_uses::LastUses;
use crate::identity::{Grant, Guest, Result};
use crate::model::{Clock, Proof, Timestamp};
use crate::store::{Store, Watcher};

/// The wall clock can jump, so it is compared with the streams' ends instead of being slept on.
const TICK: Duration = Duration::from_millis(250);

/// How often open streams count as a use of their credentials.
const USE_SECONDS: i64 = 10;

/// How many streams ask the gate at a time, so that they leave connections for requests.
const LANES: usize = 4;

pub(crate) struct Streams {
    store: Arc<Store>,
    clock: Arc<dyn Clock>,
    clients: Arc<Clients>,
    last_uses: Arc<LastUses>,
    /// The subscriptions own it, so it runs exactly while a stream is open.
    ticker: Mutex<Weak<AbortOnDropHandle<()>>>,
    lanes: [tokio::sync::Mutex<()>; LANES],
}

/// What a stream's access rests on, besides the apps and the settings.
#[derive(Clone, Copy)]
pub(crate) enum Basis<'a> {
    Account(&'a Arc<Grant>),
    Guest(&'a Guest),
    Nothing,
}

/// Notices whatever happens after it was made, so a decision must follow its making.
pub(crate) struct Subscription<'a> {
    streams: &'a Streams,
    watcher: Watcher<Arc<Grant>>,
    lane: usize,
    _ticker: Arc<AbortOnDropHandle<()>>,
}

impl Streams {
    pub(in crate::identity) fn new(
        store: Arc<Store>,
        clock: Arc<dyn Clock>,
        clients: Arc<Clients>,
        last_uses: Arc<LastUses>,
    ) -> Self {
        Self {
            store,
            clock,
            clients,
            last_uses,
            ticker: Mutex::default(),
            lanes: Default::default(),
        }
    }

    pub fn subscribe(&self, basis: Basis<'_>) -> Subscription<'_> {
        let cache = &self.store.cache;
        let watcher = match basis {
            Basis::Account(grant) => cache.watch_caller(&grant.caller),
            Basis::Guest(guest) => cache.watch_guest(&guest.link),
            Basis::Nothing => cache.watch_settings(),
        };
        Subscription {
            streams: self,
            watcher,
            lane: basis.lane(),
            _ticker: self.ticker(),
        }
    }

    /// For a change that is not in the store, such as new apps. It must be in force already.
    pub fn wake_all(&self) {
        self.store.cache.watchers.wake_all();
    }

    /// Whether nothing is left of any stream, not even the timer.
    #[cfg(test)]
    pub fn is_at_rest(&self) -> bool {
        self.store.cache.watchers.is_empty() && self.ticker.lock().strong_count() == 0
    }

    fn ticker(&self) -> Arc<AbortOnDropHandle<()>> {
        let mut current = self.ticker.lock();
        if let Some(running) = current.upgrade() {
            return running;
        }
        let task = tokio::spawn(tick(
            self.store.clone(),
            self.clock.clone(),
            self.last_uses.clone(),
        ));
        let started = Arc::new(AbortOnDropHandle::new(task));
        *current = Arc::downgrade(&started);
        started
    }

    /// The first time at which access could end without any change.
    async fn end_of(&self, basis: Basis<'_>) -> Result<Timestamp> {
        match basis {
            Basis::Account(grant) => {
                let Some((_, delegation)) = grant.caller.grant() else {
                    return Ok(grant.good_until);
                };
                let client_ends_at = self.clients.ends_at(&delegation.client).await?;
                Ok(grant.good_until.min(client_ends_at))
            }
            Basis::Guest(guest) => {
                let maker = guest.maker.as_ref();
                let maker_ends_at = maker.and_then(|maker| maker.account.expires_at);
                let maker_ends_at = maker_ends_at.unwrap_or(Timestamp::NEVER);
                Ok(guest.link.expires_at.min(maker_ends_at))
            }
            Basis::Nothing => Ok(Timestamp::NEVER),
        }
    }
}

impl Basis<'_> {
    fn lane(self) -> usize {
        let id = match self {
            Self::Account(grant) => match &grant.caller.proof {
                Proof::Session(session) => session.id,
                Proof::Key(key) => key.id,
            },
            Self::Guest(guest) => guest.link.id,
            Self::Nothing => return 0,
        };
        id.as_u128() as usize % LANES
    }
}

impl Subscription<'_> {
    /// Resolves when the last decision, which began at `began`, may no longer hold.
    pub async fn woken(&self, began: Instant) {
        let mut woken = pin!(self.watcher.woken());
        poll_fn(|context| {
            // In a process that was paused, waiting bytes can wake a stream before the ticker does.
            if !self.streams.store.cache.is_trusted() && began.elapsed() >= TICK {
                return Poll::Ready(());
            }
            woken.as_mut().poll(context)
        })
        .await;
    }

    /// Streams of one credential take turns to decide, so only the first reads the store.
    pub async fn turn(&self) -> MutexGuard<'_, ()> {
        self.streams.lanes[self.lane].lock().await
    }

    /// Takes the basis as the latest decision found it.
    pub async fn renew(&self, basis: Basis<'_>) -> Result<()> {
        let ends_at = self.streams.end_of(basis).await?;
        let grant = match basis {
            Basis::Account(grant) => Some(grant.clone()),
            Basis::Guest(_) | Basis::Nothing => None,
        };
        self.watcher.update(ends_at, grant);
        Ok(())
    }
}

/// The one timer of all streams.
async fn tick(store: Arc<Store>, clock: Arc<dyn Clock>, last_uses: Arc<LastUses>) {
    let watchers = &store.cache.watchers;
    let mut noted_period = None;
    loop {
        sleep(TICK).await;
        let now = clock.now();
        let period = Some(now.seconds() / USE_SECONDS);
        if period != noted_period {
            noted_period = period;
            watchers.for_each_value(|grant| {
                // A later use would bring back a session that has been idle for too long.
                if now < grant.good_until {
                    last_uses.note(grant);
                }
            });
        }
        // Asking also marks the cache as in use, which has the change log read more often.
        if store.cache.is_trusted() {
            watchers.wake_due(now);
        } else {
            watchers.wake_all();
        }
    }
}
