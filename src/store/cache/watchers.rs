//! The open streams, by what concerns them, so that a change wakes only those that it may end.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use uuid::Uuid;

use crate::model::Timestamp;

/// A `T` is kept for each watcher that has one.
pub(crate) struct Watchers<T> {
    registry: Arc<Mutex<Registry<T>>>,
}

/// One stream's place among the watchers, until it is dropped.
pub(crate) struct Watcher<T> {
    registry: Arc<Mutex<Registry<T>>>,
    id: u64,
    woken: Arc<Notify>,
}

struct Registry<T> {
    next_id: u64,
    entries: HashMap<u64, Entry<T>>,
    /// Pairs of an id from the change log, such as an account's, and a watcher's id.
    by_subject: BTreeSet<(Uuid, u64)>,
    /// No entry is due before this.
    first_due: Timestamp,
}

struct Entry<T> {
    woken: Arc<Notify>,
    subjects: Vec<Uuid>,
    due: Timestamp,
    value: Option<T>,
}

impl<T> Default for Watchers<T> {
    fn default() -> Self {
        let registry = Registry {
            next_id: 0,
            entries: HashMap::new(),
            by_subject: BTreeSet::new(),
            first_due: Timestamp::NEVER,
        };
        Self {
            registry: Arc::new(Mutex::new(registry)),
        }
    }
}

impl<T> Watchers<T> {
    pub(super) fn add(&self, subjects: Vec<Uuid>) -> Watcher<T> {
        let mut registry = self.registry.lock();

        let id = registry.next_id;
        registry.next_id += 1;
        for subject in &subjects {
            registry.by_subject.insert((*subject, id));
        }
        let woken = Arc::new(Notify::new());
        let entry = Entry {
            woken: woken.clone(),
            subjects,
            due: Timestamp::NEVER,
            value: None,
        };
        registry.entries.insert(id, entry);
        Watcher {
            registry: self.registry.clone(),
            id,
            woken,
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.registry.lock().entries.is_empty()
    }

    pub(super) fn wake(&self, subject: Uuid) {
        let registry = self.registry.lock();
        let of_subject = (subject, 0)..=(subject, u64::MAX);
        for (_, id) in registry.by_subject.range(of_subject) {
            registry.entries[id].woken.notify_one();
        }
    }

    pub fn wake_all(&self) {
        for entry in self.registry.lock().entries.values() {
            entry.woken.notify_one();
        }
    }

    /// Wakes each watcher whose time has come, once. Most calls make one comparison.
    pub fn wake_due(&self, now: Timestamp) {
        let mut registry = self.registry.lock();
        if now < registry.first_due {
            return;
        }
        let mut first_due = Timestamp::NEVER;
        for entry in registry.entries.values_mut() {
            if entry.due <= now {
                entry.due = Timestamp::NEVER;
                entry.woken.notify_one();
            }
            first_due = first_due.min(entry.due);
        }
        registry.first_due = first_due;
    }

    /// `visit` runs under the registry's lock.
    pub fn for_each_value(&self, mut visit: impl FnMut(&T)) {
        for entry in self.registry.lock().entries.values() {
            if let Some(value) = &entry.value {
                visit(value);
            }
        }
    }
}

impl<T> Watcher<T> {
    /// Resolves at once if the watcher was woken since this last resolved.
    pub async fn woken(&self) {
        self.woken.notified().await;
    }

    /// Replaces the time at which it is woken at the latest, and its value.
    pub fn update(&self, due: Timestamp, value: Option<T>) {
        let mut registry = self.registry.lock();
        registry.first_due = registry.first_due.min(due);
        if let Some(entry) = registry.entries.get_mut(&self.id) {
            entry.due = due;
            entry.value = value;
        }
    }
}

impl<T> Drop for Watcher<T> {
    fn drop(&mut self) {
        let mut registry = self.registry.lock();
        let Some(entry) = registry.entries.remove(&self.id) else {
            return;
        };
        for subject in entry.subjects {
            registry.by_subject.remove(&(subject, self.id));
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const ALICE: Uuid = Uuid::from_u128(10);
    const BOB: Uuid = Uuid::from_u128(11);

    fn is_woken(watcher: &Watcher<()>) -> bool {
        watcher.woken().now_or_never().is_some()
    }

    #[test]
    fn a_change_wakes_only_its_watchers_even_if_they_are_not_waiting_yet() {
        let watchers = Watchers::default();
        let all = [vec![ALICE], vec![ALICE, BOB], vec![BOB], vec![]].map(|it| watchers.add(it));

        watchers.wake(ALICE);
        assert_eq!(all.each_ref().map(is_woken), [true, true, false, false]);
        assert_eq!(all.each_ref().map(is_woken), [false; 4]);
        watchers.wake_all();
        assert_eq!(all.each_ref().map(is_woken), [true; 4]);

        drop(all);
        assert!(watchers.is_empty());
        assert!(watchers.registry.lock().by_subject.is_empty());
    }

    #[test]
    fn each_watcher_is_woken_once_at_its_latest_due_time() {
        let watchers = Watchers::default();
        let all = [10, 20, 30].map(|due| {
            let watcher = watchers.add(Vec::new());
            watcher.update(Timestamp(due), None);
            watcher
        });
        all[0].update(Timestamp(25), None);

        for (now, expected) in [
            (19, [false, false, false]),
            (20, [false, true, false]),
            (5, [false, false, false]),
            (99, [true, false, true]),
            (99, [false, false, false]),
        ] {
            watchers.wake_due(Timestamp(now));
            assert_eq!(all.each_ref().map(is_woken), expected, "at {now}");
        }
    }
}
