//! Checked credentials in memory, so that a warm check does no I/O.
//!
//! Entries are never searched for and removed. Each change advances a counter and stamps its
//! account's stripe with it; an entry is good only if it was read, start to finish, after the last
//! stamp on its stripe. That one comparison also throws out a fill that overlapped a change.

mod watchers;

use std::hash::RandomState;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use http::HeaderValue;
use parking_lot::RwLock;
use quick_cache::UnitWeighter;
use quick_cache::sync::DefaultLifecycle;
use tokio::sync::Notify;
use uuid::Uuid;

pub(crate) use self::watchers::Watcher;
use self::watchers::Watchers;
use super::ServerState;
use crate::model::{Caller, Client, Digest, GuestLink, Origin, Secret, Timestamp};

const STRIPES: usize = 8192;
pub(super) const TRUSTED_FOR: Duration = Duration::from_secs(1);
const REFUSAL_LIFE: Duration = Duration::from_secs(10);

/// In the change log, these stand in for an account's id, so that no account's entries are voided.
pub(super) const CLIENTS_CHANGED: Uuid = Uuid::from_u128(1);
pub(super) const LOGOUTS_QUEUED: Uuid = Uuid::from_u128(2);
pub(super) const GUEST_LINKS_CHANGED: Uuid = Uuid::from_u128(3);
pub(super) const CERTIFICATES_CHANGED: Uuid = Uuid::from_u128(4);
pub(super) const PROVIDERS_CHANGED: Uuid = Uuid::from_u128(5);

pub(crate) struct Cache {
    grants: quick_cache::sync::Cache<Digest, (Mark, Arc<Grant>), UnitWeighter, RandomState>,
    /// Credentials of ours that were refused, and until when that holds. They are kept apart from
    /// the grants, so that they evict no live credential.
    refusals: quick_cache::sync::Cache<Digest, (Mark, Timestamp, Refusal)>,
    state: RwLock<Option<(Mark, Arc<ServerState>)>>,
    clients: quick_cache::sync::Cache<String, (Mark, Arc<StoredClient>)>,
    /// By the id of their link. `None` stands for a link that is gone.
    guests: quick_cache::sync::Cache<Uuid, (Mark, Option<Arc<Guest>>)>,
    /// The mark of the stored apps, which the gate keeps.
    apps: AtomicU64,
    counter: AtomicU64,
    stripes: Box<[AtomicU64]>,
    /// The stamp of the last change that voided everything.
    flushed: AtomicU64,
    started: Instant,
    /// Milliseconds after `started`. Monotonic time, since a wall clock that is set back must not
    /// extend trust.
    trusted_until: AtomicU64,
    /// Whether anything has relied on that trust since the change log was last read.
    was_used: AtomicBool,
    /// Wakes its one waiter when some account may have changed.
    pub changed: Notify,
    /// Wakes its one waiter when there may be a new logout notice.
    pub logouts_queued: Notify,
    /// Wakes its one waiter when anything may have changed, such as the stored apps.
    pub all_changed: Notify,
    /// Wakes its one waiter when a certificate, or the state of its renewal, may have changed.
    pub certificates_changed: Notify,
    /// Wakes its one waiter when a provider may have changed.
    pub providers_changed: Notify,
    /// The open streams, each with its grant if it has one.
    pub watchers: Watchers<Arc<Grant>>,
}

/// What a credential was found to prove.
#[derive(Debug)]
pub(crate) struct Grant {
    pub caller: Caller,
    /// After this the store is asked again.
    pub good_until: Timestamp,
    /// When its use was last noted, so that noting it is rare.
    pub noted_at: AtomicI64,
    /// The caller's identity headers, made at the first use.
    pub headers: OnceLock<[HeaderValue; 7]>,
    /// What has been signed of the caller, for the apps that ask for that.
    pub statements: RwLock<Vec<Statement>>,
}

/// A guest link, with what a check needs to know of it.
pub(crate) struct Guest {
    pub link: GuestLink,
    /// The guest can do nothing that this caller could not.
    pub maker: Option<Caller>,
    /// The value of the link's cookie.
    pub cookie: Secret,
    pub statements: RwLock<Vec<Statement>>,
}

/// A signed statement of a caller, for one app.
#[derive(Debug)]
pub(crate) struct Statement {
    pub issuer: Origin,
    pub audience: String,
    pub signed_at: Timestamp,
    pub token: HeaderValue,
}

#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    /// Nothing brings such a credential back.
    Ended,
    /// Holds until that account changes.
    Disabled(Uuid),
}

/// A client that is not in the config file.
pub(crate) struct StoredClient {
    pub client: Arc<Client>,
    /// Sealed.
    pub secret: Option<String>,
    /// Only a client that registered itself expires.
    pub expires_at: Option<Timestamp>,
}

impl StoredClient {
    pub fn is_live(&self, now: Timestamp) -> bool {
        self.expires_at.is_none_or(|end| now < end)
    }
}

/// Taken before reading the store, and handed in with what was read.
#[derive(Clone, Copy)]
pub(crate) struct Mark(u64);

impl Cache {
    pub(super) fn new(entries: usize) -> Self {
        let lifecycle = DefaultLifecycle::default();
        Self {
            grants: quick_cache::sync::Cache::with(
                entries,
                entries as u64,
                UnitWeighter,
                RandomState::new(),
                lifecycle,
            ),
            refusals: quick_cache::sync::Cache::new(entries.min(4096)),
            state: RwLock::default(),
            clients: quick_cache::sync::Cache::new(entries.min(1024)),
            guests: quick_cache::sync::Cache::new(entries.min(1024)),
            apps: AtomicU64::new(0),
            counter: AtomicU64::new(0),
            stripes: (0..STRIPES).map(|_| AtomicU64::new(0)).collect(),
            flushed: AtomicU64::new(0),
            started: Instant::now(),
            trusted_until: AtomicU64::new(0),
            was_used: AtomicBool::new(false),
            changed: Notify::new(),
            logouts_queued: Notify::new(),
            all_changed: Notify::new(),
            certificates_changed: Notify::new(),
            providers_changed: Notify::new(),
            watchers: Watchers::default(),
        }
    }

    pub fn mark(&self) -> Mark {
        Mark(self.counter.load(SeqCst))
    }

    pub fn grant(&self, key: &Digest, now: Timestamp) -> Option<Arc<Grant>> {
        let (mark, grant) = self.grants.get(key)?;
        let is_current = self.holds_for(grant.caller.account.id, mark);
        (is_current && now < grant.good_until).then_some(grant)
    }

    pub fn keep_grant(&self, key: Digest, mark: Mark, grant: Arc<Grant>) {
        self.grants.insert(key, (mark, grant));
    }

    pub fn refusal(&self, key: &Digest, now: Timestamp) -> Option<Refusal> {
        let (mark, until, refusal) = self.refusals.get(key)?;
        let is_current = match refusal {
            Refusal::Ended => true,
            Refusal::Disabled(account) => self.holds_for(account, mark),
        };
        (is_current && now < until).then_some(refusal)
    }

    pub fn keep_refusal(&self, key: Digest, mark: Mark, refusal: Refusal, now: Timestamp) {
        self.refusals
            .insert(key, (mark, now + REFUSAL_LIFE, refusal));
    }

    pub(super) fn state(&self) -> Option<Arc<ServerState>> {
        match &*self.state.read() {
            Some((mark, state)) if self.holds(*mark) => Some(state.clone()),
            _ => None,
        }
    }

    pub(super) fn keep_state(&self, mark: Mark, state: Arc<ServerState>) {
        *self.state.write() = Some((mark, state));
    }

    pub(super) fn client(&self, id: &str) -> Option<Arc<StoredClient>> {
        let (mark, stored) = self.clients.get(id)?;
        self.holds_for(CLIENTS_CHANGED, mark).then_some(stored)
    }

    pub(super) fn keep_client(&self, mark: Mark, stored: Arc<StoredClient>) {
        self.clients
            .insert(stored.client.id.clone(), (mark, stored));
    }

    /// What is known of a link: its guest, or that it is gone.
    pub fn guest(&self, link: Uuid) -> Option<Option<Arc<Guest>>> {
        let (mark, guest) = self.guests.get(&link)?;
        let maker = guest.as_ref().and_then(|guest| guest.link.maker);
        let is_current = self.holds_for(GUEST_LINKS_CHANGED, mark)
            && maker.is_none_or(|maker| self.holds_for(maker, mark));
        is_current.then_some(guest)
    }

    pub fn keep_guest(&self, link: Uuid, mark: Mark, guest: Option<Arc<Guest>>) {
        self.guests.insert(link, (mark, guest));
    }

    /// Woken by whatever voids the caller's grant, or their client.
    pub fn watch_caller(&self, caller: &Caller) -> Watcher<Arc<Grant>> {
        let mut subjects = vec![caller.account.id];
        if caller.grant().is_some() {
            subjects.push(CLIENTS_CHANGED);
        }
        self.watchers.add(subjects)
    }

    /// Woken by whatever voids the link's guest.
    pub fn watch_guest(&self, link: &GuestLink) -> Watcher<Arc<Grant>> {
        let mut subjects = vec![GUEST_LINKS_CHANGED];
        subjects.extend(link.maker);
        self.watchers.add(subjects)
    }

    /// Woken only when everything is voided, as it is by a change of the settings.
    pub fn watch_settings(&self) -> Watcher<Arc<Grant>> {
        self.watchers.add(Vec::new())
    }

    /// For a caller who knows of a change that the log has not brought yet.
    pub fn flush(&self) {
        self.forget(None);
    }

    /// Voids what is known of one account, or everything.
    pub(super) fn forget(&self, account: Option<Uuid>) {
        let stamp = self.counter.fetch_add(1, SeqCst) + 1;
        let last_change = match account {
            Some(account) => self.stripe(account),
            None => &self.flushed,
        };
        last_change.fetch_max(stamp, SeqCst);
        match account {
            Some(account) => self.watchers.wake(account),
            None => self.watchers.wake_all(),
        }
        self.changed.notify_one();
        if account.is_none() {
            self.all_changed.notify_one();
        }
        if account.is_none_or(|id| id == LOGOUTS_QUEUED) {
            self.logouts_queued.notify_one();
        }
        if account.is_none_or(|id| id == CERTIFICATES_CHANGED) {
            self.certificates_changed.notify_one();
        }
        if account.is_none_or(|id| id == PROVIDERS_CHANGED) {
            self.providers_changed.notify_one();
        }
    }

    /// Records that every change made before `read_began` has been applied.
    pub(super) fn caught_up(&self, read_began: Instant) {
        self.trusted_until
            .fetch_max(self.millis(read_began + TRUSTED_FOR), SeqCst);
    }

    pub(super) fn distrust(&self) {
        self.trusted_until.store(0, SeqCst);
    }

    pub(super) fn take_was_used(&self) -> bool {
        self.was_used.swap(false, Relaxed)
    }

    pub fn is_trusted(&self) -> bool {
        // Written rarely, so that the cores do not contend for it.
        if !self.was_used.load(Relaxed) {
            self.was_used.store(true, Relaxed);
        }
        self.millis(Instant::now()) < self.trusted_until.load(SeqCst)
    }

    /// Records that the apps in force are those that were read after `mark`.
    pub fn keep_apps(&self, mark: Mark) {
        self.apps.fetch_max(mark.0, SeqCst);
    }

    pub fn has_current_apps(&self) -> bool {
        self.holds(Mark(self.apps.load(SeqCst)))
    }

    fn holds(&self, mark: Mark) -> bool {
        self.is_trusted() && self.flushed.load(SeqCst) <= mark.0
    }

    fn holds_for(&self, account: Uuid, mark: Mark) -> bool {
        // Trust is read first: it is renewed only after the stamps that it covers are in place.
        self.holds(mark) && self.stripe(account).load(SeqCst) <= mark.0
    }

    fn stripe(&self, account: Uuid) -> &AtomicU64 {
        &self.stripes[account.as_u128() as usize % STRIPES]
    }

    fn millis(&self, instant: Instant) -> u64 {
        instant.duration_since(self.started).as_millis() as u64
    }
}
