//! The last use of sessions and keys, which is noted in memory and saved in batches.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use uuid::Uuid;

use crate::identity::{Grant, Result};
use crate::model::{Clock, MINUTE, Proof, Session, Timestamp};
use crate::store::{self, Conn, Store};

/// How many uses one transaction saves, so that sign-ins get the write lock in between.
const BATCH_SIZE: usize = 500;

/// Notes when each session and key was last used.
pub(crate) struct LastUses {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) uses: Uses,
    /// How long a browser's session may go unused.
    pub(in crate::identity) idle_limit: Duration,
}

impl LastUses {
    /// Notes a use at most once a minute for each credential, and only in memory.
    pub(in crate::identity) fn note(&self, grant: &Grant) {
        let now = self.clock.now();
        let last_noted = Timestamp(grant.noted_at.load(Relaxed));
        if now < last_noted + MINUTE {
            return;
        }
        grant.noted_at.store(now.0, Relaxed);
        let mut unsaved = self.uses.unsaved.lock();
        match &grant.caller.proof {
            Proof::Session(session) => {
                unsaved.insert(Used::Session(session.id), now);
                // Using an app is using the sign-in that its session rests on.
                if let Some(parent) = session.parent {
                    unsaved.insert(Used::Session(parent), now);
                }
            }
            Proof::Key(key) => {
                unsaved.insert(Used::Key(key.id), now);
            }
        }
    }

    pub async fn save(&self) -> std::result::Result<(), store::Error> {
        let uses = self.uses.snapshot();
        for batch in uses.chunks(BATCH_SIZE) {
            let mut tx = self.store.write().await?;
            for &(used, at) in batch {
                match used {
                    Used::Session(id) => tx.note_session_use(id, at).await?,
                    Used::Key(id) => tx.note_key_use(id, at).await?,
                }
            }
            tx.commit().await?;
            self.uses.forget_saved(batch);
        }
        Ok(())
    }

    /// The session that this one rests on. `None` if that has ended, and this one with it.
    pub(in crate::identity) async fn live_root(
        &self,
        conn: &mut Conn,
        session: &Session,
    ) -> Result<Option<Session>> {
        let root = match session.parent {
            Some(parent) => conn.session(parent).await?,
            None => Some(session.clone()),
        };
        let Some(mut root) = root else {
            return Ok(None);
        };
        self.apply_to(&mut root);
        let is_live = root.is_live(self.clock.now(), self.idle_limit);
        Ok(is_live.then_some(root))
    }

    /// Brings a session from the store up to date with a use that is not saved yet.
    pub(in crate::identity) fn apply_to(&self, session: &mut Session) {
        if let Some(at) = self.uses.unsaved.lock().get(&Used::Session(session.id)) {
            session.last_seen_at = session.last_seen_at.max(*at);
        }
    }
}

/// Last uses that are not yet in the store.
#[derive(Default)]
pub(in crate::identity) struct Uses {
    unsaved: Mutex<HashMap<Used, Timestamp>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Used {
    Session(Uuid),
    Key(Uuid),
}

impl Uses {
    fn snapshot(&self) -> Vec<(Used, Timestamp)> {
        let unsaved = self.unsaved.lock();
        unsaved.iter().map(|(used, at)| (*used, *at)).collect()
    }

    /// Keeps a use that was noted while the batch was being saved.
    fn forget_saved(&self, batch: &[(Used, Timestamp)]) {
        let mut unsaved = self.unsaved.lock();
        for (used, at) in batch {
            if unsaved.get(used) == Some(at) {
                unsaved.remove(used);
            }
        }
    }
}
