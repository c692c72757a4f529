//! Work that a running server does off the request path.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;
use uuid::Uuid;

use super::{Grant, Identity};
use crate::model::{MINUTE, Proof, Session, Timestamp};
use crate::store;

/// Last uses that are not yet in the store.
#[derive(Default)]
pub(super) struct Uses(Mutex<HashMap<Used, Timestamp>>);

impl Uses {
    pub fn apply_to(&self, session: &mut Session) {
        if let Some(at) = self.0.lock().get(&Used::Session(session.id)) {
            session.last_seen_at = session.last_seen_at.max(*at);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Used {
    Session(Uuid),
    Key(Uuid),
}

impl Identity {
    /// Runs until it is dropped.
    pub async fn upkeep(&self) {
        let mail = async {
            if let Some(mailer) = &self.mailer {
                mailer.deliver_all().await;
            }
        };
        tokio::join!(self.follow_changes(), self.tidy(), self.backends.follow_accounts(), mail);
    }

    /// At most once a minute for each credential, and only in memory.
    pub(super) fn note_use(&self, grant: &Grant) {
        let now = self.now();
        if Timestamp(grant.noted_at.load(Relaxed)) + MINUTE <= now {
            grant.noted_at.store(now.0, Relaxed);
            let mut uses = self.uses.0.lock();
            match &grant.caller.proof {
                Proof::Session(session) => {
                    // Using an app is using the sign-in that its session rests on.
                    let family = std::iter::once(session.id).chain(session.parent);
                    uses.extend(family.map(|id| (Used::Session(id), now)));
                }
                Proof::Key(key) => {
                    uses.insert(Used::Key(key.id), now);
                }
            }
        }
    }

    pub async fn save_uses(&self) -> Result<(), store::Error> {
        let uses: Vec<_> = self.uses.0.lock().iter().map(|(used, at)| (*used, *at)).collect();
        // In batches, so that sign-ins get the write lock in between.
        for batch in uses.chunks(500) {
            let mut tx = self.store.write().await?;
            for (used, at) in batch {
                match *used {
                    Used::Session(id) => tx.note_session_use(id, *at).await?,
                    Used::Key(id) => tx.note_key_use(id, *at).await?,
                }
            }
            tx.commit().await?;
            let mut unsaved = self.uses.0.lock();
            for (used, at) in batch {
                if unsaved.get(used) == Some(at) {
                    unsaved.remove(used);
                }
            }
        }
        Ok(())
    }

    pub async fn prune(&self) -> Result<(), store::Error> {
        loop {
            let mut tx = self.store.write().await?;
            let more = tx.prune(self.now(), self.audit_life).await?;
            tx.commit().await?;
            if !more {
                return Ok(());
            }
        }
    }

    async fn follow_changes(&self) {
        let mut was_down = false;
        loop {
            sleep(Duration::from_millis(200)).await;
            let followed = self.store.follow_changes().await;
            match &followed {
                Err(error) if !was_down => tracing::error!("the database is not answering: {error}"),
                Ok(()) if was_down => tracing::info!("the database is answering again"),
                _ => {}
            }
            was_down = followed.is_err();
        }
    }

    async fn tidy(&self) {
        for round in 0_u64.. {
            sleep(Duration::from_secs(5)).await;
            self.hasher.release_idle_memory();
            self.addresses.prune(self.now());
            if let Err(error) = self.save_uses().await {
                tracing::warn!("cannot save the last use of sessions: {error}");
            }
            if round % 120 == 0
                && let Err(error) = self.prune().await
            {
                tracing::warn!("cannot prune old rows: {error}");
            }
        }
    }
}
