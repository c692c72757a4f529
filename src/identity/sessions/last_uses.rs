//! The last use of sessions and keys, which is noted in memory and saved in batches.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use uuid::Uuid;

use crate::identity::{Grant, Result};
use crate::model::{Clock, MINUTE, Proof, Session, Timestamp};
use crate::store::{self, Conn, Store};

/// Last uses that are not yet in the store.
#[derive(Default)]
pub(in crate::identity) struct Uses(Mutex<HashMap<Used, Timestamp>>);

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

/// Notes when each session and key was last used.
pub(crate) struct LastUses {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) uses: Uses,
}

impl LastUses {
    /// At most once a minute for each credential, and only in memory.
    pub(in crate::identity) fn note(&self, grant: &Grant) {
        let now = self.clock.now();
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

    pub async fn save(&self) -> std::result::Result<(), store::Error> {
        let uses: Vec<_> = self
            .uses
            .0
            .lock()
            .iter()
            .map(|(used, at)| (*used, *at))
            .collect();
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
        self.uses.apply_to(&mut root);
        Ok(root.is_live(self.clock.now()).then_some(root))
    }

    pub(in crate::identity) fn apply_to(&self, session: &mut Session) {
        self.uses.apply_to(session);
    }
}
