//! Turns a credential into its caller, from memory when it can, and ends sessions.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use uuid::Uuid;

use super::{Error, Grant, Identity, Result};
use crate::model::{Caller, Digest, SessionKind, Source};

/// A credential as a request carried it.
#[derive(Clone, Copy)]
pub(crate) enum Credential<'a> {
    /// The secret of a session of that kind.
    Handle(SessionKind, &'a str),
}

enum Lookup {
    Secret(Digest),
    Session(Uuid),
}

impl Identity {
    /// A credential holds only at the app, and through the kind of door, that issued it.
    pub async fn authenticate(&self, app: &str, credential: Credential<'_>) -> Result<Arc<Grant>> {
        let Credential::Handle(kind, text) = credential;
        let key = Digest::of(text);
        let grant = match self.store.cache.grant(&key, self.now()) {
            Some(grant) => grant,
            None if self.keyring.is_opaque_token(text) => Box::pin(self.load(key, Lookup::Secret(key))).await?,
            None => return Err(Error::BadCredential),
        };
        if grant.caller.session.app != app || grant.caller.session.kind != kind {
            return Err(Error::BadCredential);
        }
        self.note_use(&grant);
        Ok(grant)
    }

    /// The same caller as they stand now, for a stream that outlasts the check of its request.
    pub async fn recheck(&self, earlier: &Caller) -> Result<Arc<Grant>> {
        let id = earlier.session.id;
        // The prefix is not UTF-8, so no credential can have this key.
        let key = Digest::of([&[0xFF], id.as_bytes().as_slice()].concat());
        let grant = match self.store.cache.grant(&key, self.now()) {
            Some(grant) => grant,
            None => self.load(key, Lookup::Session(id)).await?,
        };
        self.note_use(&grant);
        Ok(grant)
    }

    pub async fn sign_out(&self, caller: &Caller, source: &Source) -> Result<()> {
        let mut tx = self.store.write().await?;
        tx.revoke_session(caller.account.id, caller.session.id).await?;
        tx.audit(self.event("sign_out", Some(&caller.account), source)).await?;
        Ok(tx.commit().await?)
    }

    async fn load(&self, key: Digest, lookup: Lookup) -> Result<Arc<Grant>> {
        let mark = self.store.cache.mark();
        let mut conn = self.store.read().await?;
        let session = match lookup {
            Lookup::Secret(secret) => conn.session_by_secret(secret).await?,
            Lookup::Session(id) => conn.session(id).await?,
        };
        let session = session.ok_or(Error::BadCredential)?;
        let account = conn.account(session.account).await?.ok_or(Error::BadCredential)?;
        if account.disabled {
            return Err(Error::Disabled);
        }
        if !session.is_live(self.now()) {
            return Err(Error::BadCredential);
        }
        let organization = match account.organization {
            Some(id) => conn.organization(id).await?,
            None => None,
        };
        let grant = Arc::new(Grant {
            good_until: session.ends_at(),
            noted_at: AtomicI64::new(session.last_seen_at.0),
            caller: Caller { account, organization, session },
        });
        self.store.cache.keep_grant(key, mark, grant.clone());
        Ok(grant)
    }
}
