//! The RSA keys that sign what Doorward says of people, and their rotation.
//!
//! All keys are one sealed setting, so nodes share them through the cached server state, and
//! backups hold them. A key is published before it signs and after it has stopped.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::rsa_key::{RsaKey, StoredKey, TokenKind};
use crate::identity::audit::Audit;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{Clock, DAY, Secret, Source, Timestamp};
use crate::store::{Setting, Store, Tx};

/// The purpose under which the keys are sealed.
pub(in crate::identity) const SIGNING_KEYS: &str = "signing keys";

/// How long a key signs before its successor is made.
const ROTATE_AFTER: Duration = Duration::from_secs(90 * DAY.as_secs());
/// Verifiers cache the keys, some for hours, and not all look again at an unknown `kid`.
const PUBLISHED_AHEAD: Duration = DAY;
/// Longer than any signed token lives.
const PUBLISHED_AFTER: Duration = Duration::from_secs(2 * DAY.as_secs());
/// Keys that are no longer published still verify the expired ID tokens that come back as hints.
const KEYS_KEPT: usize = 6;

/// Signs tokens, publishes the keys and replaces them.
pub(crate) struct SigningKeys {
    store: Arc<Store>,
    clock: Arc<dyn Clock>,
    keyring: Arc<Keyring>,
    audit: Arc<Audit>,
    parsed: RwLock<Option<Arc<KeySet>>>,
    /// Held while a key is made, so that a crowd of first requests makes one.
    generating: tokio::sync::Mutex<()>,
}

struct KeySet {
    /// The setting that these were read from.
    sealed: String,
    /// Oldest first, and never empty.
    keys: Vec<RsaKey>,
}

impl SigningKeys {
    pub(in crate::identity) fn new(
        store: Arc<Store>,
        clock: Arc<dyn Clock>,
        keyring: Arc<Keyring>,
        audit: Arc<Audit>,
    ) -> Self {
        Self {
            store,
            clock,
            keyring,
            audit,
            parsed: RwLock::default(),
            generating: tokio::sync::Mutex::default(),
        }
    }

    /// The first call makes a key and takes the write lock, so hold no transaction over this.
    pub async fn sign(&self, kind: TokenKind, claims: &Value) -> Result<Secret> {
        let set = self.load_or_create().await?;
        Ok(set.signer(self.clock.now()).sign(kind, claims))
    }

    /// The claims, if this is an ID token of ours. Times and audience are for the caller to check.
    pub async fn verify_id_token(&self, token: &str) -> Result<Option<Value>> {
        let Some(set) = self.load().await? else {
            return Ok(None);
        };
        let mut keys = set.keys.iter();
        Ok(keys.find_map(|key| key.verify(TokenKind::Id, token)))
    }

    /// The public keys, with the one that signs now first. It makes the first key, since a verifier
    /// might cache an empty set.
    pub async fn jwks(&self) -> Result<Value> {
        let set = self.load_or_create().await?;
        let now = self.clock.now();
        let signer = set.signer(now);
        let mut published = vec![signer.jwk()];
        for (index, key) in set.keys.iter().enumerate() {
            let successor = set.keys.get(index + 1);
            let is_retired = successor.is_some_and(|next| now >= next.signs_from + PUBLISHED_AFTER);
            if !is_retired && !std::ptr::eq(key, signer) {
                published.push(key.jwk());
            }
        }
        Ok(json!({ "keys": published }))
    }

    /// Publishes a successor to the newest key, unless that is itself still waiting. Returns when
    /// the successor begins to sign.
    pub async fn rotate(&self) -> Result<Timestamp> {
        self.add_key_if(|newest, now| newest <= now).await
    }

    /// For a running server's upkeep. It never makes the first key.
    pub async fn rotate_if_due(&self) -> Result<()> {
        let is_due = |newest: Timestamp, now: Timestamp| newest + ROTATE_AFTER <= now;
        if let Some(set) = self.load().await?
            && is_due(set.newest().signs_from, self.clock.now())
        {
            self.add_key_if(is_due).await?;
        }
        Ok(())
    }

    /// After a leak: withdraws every key, and signs with a new one from now on.
    pub async fn replace_all(&self) -> Result<()> {
        let mut key = generate().await?;
        key.signs_from = self.clock.now();
        let mut tx = self.store.write().await?;
        self.save(&mut tx, &[key], "signing_keys_replaced").await?;
        Ok(tx.commit().await?)
    }

    async fn load_or_create(&self) -> Result<Arc<KeySet>> {
        if let Some(set) = self.load().await? {
            return Ok(set);
        }
        let _generating = self.generating.lock().await;
        if self.load().await?.is_none() {
            Box::pin(self.add_key_if(|_, _| false)).await?;
        }
        self.load().await?.ok_or_else(Error::store_down)
    }

    /// Parses the keys only if the setting has changed.
    async fn load(&self) -> Result<Option<Arc<KeySet>>> {
        let state = self.store.state().await?;
        let Some(sealed) = state.get(Setting::TokenKeys) else {
            return Ok(None);
        };
        let known = self.parsed.read().clone();
        if let Some(set) = known.filter(|set| set.sealed == sealed) {
            return Ok(Some(set));
        }
        let stored = self.unseal(sealed)?;
        let keys: Option<Vec<_>> = stored.iter().map(RsaKey::parse).collect();
        let keys = keys.filter(|keys| !keys.is_empty());
        let set = Arc::new(KeySet {
            sealed: sealed.to_owned(),
            keys: keys.ok_or(Error::Unsealable)?,
        });
        *self.parsed.write() = Some(set.clone());
        Ok(Some(set))
    }

    /// Adds the first key, or a successor if `needs_successor` says so of the newest key's start
    /// and the present. It is asked under the write lock, so one node wins. Returns the start of
    /// the key that is then the newest.
    async fn add_key_if(
        &self,
        needs_successor: fn(Timestamp, Timestamp) -> bool,
    ) -> Result<Timestamp> {
        let mut key = generate().await?;
        let mut tx = self.store.write().await?;
        let now = self.clock.now();
        let mut keys = match tx.setting(Setting::TokenKeys).await? {
            Some(sealed) => self.unseal(&sealed)?,
            None => Vec::new(),
        };
        let signs_from = match keys.last().map(|newest| newest.signs_from) {
            None => now,
            Some(newest) if needs_successor(newest, now) => now + PUBLISHED_AHEAD,
            Some(newest) => {
                drop(tx);
                // The winner may be another node, whose change has not reached the cache yet.
                self.store.cache.flush();
                return Ok(newest);
            }
        };
        key.signs_from = signs_from;
        keys.push(key);
        let kept = &keys[keys.len().saturating_sub(KEYS_KEPT)..];
        self.save(&mut tx, kept, "signing_key_created").await?;
        tx.commit_without_waiting().await?;
        Ok(signs_from)
    }

    async fn save(&self, tx: &mut Tx<'_>, keys: &[StoredKey], action: &str) -> Result<()> {
        let text = serde_json::to_string(keys).expect("keys are plain JSON");
        let sealed = self.keyring.seal(SIGNING_KEYS, "", &Zeroizing::new(text));
        tx.set(Setting::TokenKeys, &sealed).await?;
        let event = self.audit.event(action, None, &Source::default());
        Ok(tx.audit(event).await?)
    }

    fn unseal(&self, sealed: &str) -> Result<Vec<StoredKey>> {
        let text = self.keyring.open(SIGNING_KEYS, "", sealed);
        let keys = text.and_then(|text| serde_json::from_str(text.expose()).ok());
        keys.ok_or(Error::Unsealable)
    }
}

impl KeySet {
    /// A node whose clock is behind the first key's start signs with it all the same.
    fn signer(&self, now: Timestamp) -> &RsaKey {
        let started = self.keys.iter().rfind(|key| key.signs_from <= now);
        started.unwrap_or(&self.keys[0])
    }

    fn newest(&self) -> &RsaKey {
        &self.keys[self.keys.len() - 1]
    }
}

/// The search for primes can take a second, so it runs off the threads that answer requests.
async fn generate() -> Result<StoredKey> {
    let generated = tokio::task::spawn_blocking(StoredKey::generate).await;
    let key = generated.ok().flatten();
    key.ok_or(Error::Misconfigured("A signing key could not be made."))
}
