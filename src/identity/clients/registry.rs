//! Finds a client by its id, in the config file or in the store, and checks its secret.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::RwLock;

use crate::config::Config;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{Client, ClientKind, Clock, MOST_TYPED_BYTES, Secret, Timestamp};
use crate::store::{Conn, Setting, Store, StoredClient, Tx};

/// The purpose for which the keyring seals a client's secret.
pub(in crate::identity) const CLIENT_SECRET: &str = "client_secret";

/// All clients. One in the config file wins over a stored one with the same id.
pub(crate) struct Clients {
    store: Arc<Store>,
    clock: Arc<dyn Clock>,
    keyring: Arc<Keyring>,
    /// By id. A reload replaces them.
    declared: RwLock<BTreeMap<String, Declared>>,
}

#[derive(Clone)]
struct Declared {
    client: Arc<Client>,
    secret: Option<Secret>,
}

impl Clients {
    pub(in crate::identity) fn new(
        config: &Config,
        store: Arc<Store>,
        clock: Arc<dyn Clock>,
        keyring: Arc<Keyring>,
    ) -> Self {
        Self {
            store,
            clock,
            keyring,
            declared: RwLock::new(declared_in(config)),
        }
    }

    /// No I/O for a client that was found before.
    pub async fn find(&self, id: &str) -> Result<Option<Arc<Client>>> {
        if let Some(declared) = self.declared.read().get(id) {
            return Ok(Some(declared.client.clone()));
        }
        let stored = self.stored(id).await?;
        Ok(stored.map(|stored| stored.client.clone()))
    }

    /// Only a client that registered itself has an end. That of an unknown one has passed.
    pub(in crate::identity) async fn ends_at(&self, id: &str) -> Result<Timestamp> {
        if self.declared.read().contains_key(id) {
            return Ok(Timestamp::NEVER);
        }
        match self.stored(id).await? {
            Some(stored) => Ok(stored.expires_at.unwrap_or(Timestamp::NEVER)),
            None => Ok(Timestamp::default()),
        }
    }

    /// The client, if `secret` is its own. A public client has none, and must show none; an empty
    /// one counts as none.
    pub async fn authenticate(
        &self,
        id: &str,
        secret: Option<&Secret>,
    ) -> Result<Option<Arc<Client>>> {
        let shown = secret.filter(|secret| !secret.expose().is_empty());
        let declared = self.declared.read().get(id).cloned();
        if let Some(Declared { client, secret }) = declared {
            return Ok(is_same(secret.as_ref(), shown).then_some(client));
        }
        let Some(stored) = self.stored(id).await? else {
            return Ok(None);
        };
        let own = self.secret_of(&stored)?;
        Ok(is_same(own.as_ref(), shown).then(|| stored.client.clone()))
    }

    /// Whether the operator or an admin has made a client.
    pub async fn is_any_defined(&self) -> Result<bool> {
        if !self.declared.read().is_empty() {
            return Ok(true);
        }
        let mut conn = self.store.read().await?;
        let now = self.clock.now();
        let count = conn.count_clients(ClientKind::Stored, now).await?;
        Ok(count > 0)
    }

    /// Those of the config file, then those that admins made, then those that registered
    /// themselves.
    pub(super) async fn all(&self) -> Result<Vec<Arc<Client>>> {
        let mut stored = self.store.read().await?.clients().await?;
        let now = self.clock.now();
        let declared = self.declared.read();
        stored.retain(|it| it.is_live(now) && !declared.contains_key(&it.client.id));
        stored.sort_by_key(|it| it.client.kind);

        let declared = declared.values().map(|it| it.client.clone());
        let stored = stored.into_iter().map(|it| it.client);
        Ok(declared.chain(stored).collect())
    }

    /// Also asks the store, since a command may not have been given the server's config file.
    pub(super) async fn is_declared(&self, conn: &mut Conn, id: &str) -> Result<bool> {
        let recorded = recorded_ids(conn).await?;
        Ok(recorded.contains(id) || self.declared.read().contains_key(id))
    }

    /// Inserts the client or replaces it, with its secret sealed.
    pub(in crate::identity) async fn save(
        &self,
        tx: &mut Tx<'_>,
        client: &Client,
        secret: Option<&Secret>,
        expires_at: Option<Timestamp>,
    ) -> Result<()> {
        let seal = |secret: &Secret| {
            self.keyring
                .seal(CLIENT_SECRET, &client.id, secret.expose())
        };
        let stored = StoredClient {
            client: Arc::new(client.clone()),
            secret: secret.map(seal),
            expires_at,
        };
        Ok(tx.save_client(&stored, self.clock.now()).await?)
    }

    pub(super) fn secret_of(&self, stored: &StoredClient) -> Result<Option<Secret>> {
        let Some(sealed) = &stored.secret else {
            return Ok(None);
        };
        let secret = self.keyring.open(CLIENT_SECRET, &stored.client.id, sealed);
        secret.map(Some).ok_or(Error::Unsealable)
    }

    /// Takes the clients of a server's config file, at its start and after a reload. An id that
    /// has left the file, or has newly entered it, means another client from now on, so its grants
    /// end.
    pub(in crate::identity) async fn follow(&self, config: &Config) -> Result<()> {
        let declared = declared_in(config);
        let ids: BTreeSet<String> = declared.keys().cloned().collect();

        let mut tx = self.store.write().await?;
        let recorded = recorded_ids(&mut tx).await?;
        for id in ids.symmetric_difference(&recorded) {
            tx.revoke_grants_of_client(id).await?;
        }
        if ids != recorded {
            let list = serde_json::json!(ids).to_string();
            tx.set(Setting::DeclaredClients, &list).await?;
        }
        if let Some(url) = config.named_public_url() {
            tx.set(Setting::PublicUrl, &url.to_string()).await?;
        } else if tx.setting(Setting::PublicUrl).await?.is_some() {
            tx.unset(Setting::PublicUrl).await?;
        }
        tx.commit_without_waiting().await?;

        *self.declared.write() = declared;
        self.store.cache.watchers.wake_all();
        Ok(())
    }

    async fn stored(&self, id: &str) -> Result<Option<Arc<StoredClient>>> {
        if id.len() > MOST_TYPED_BYTES {
            return Ok(None);
        }
        let stored = self.store.client(id).await?;
        Ok(stored.filter(|stored| stored.is_live(self.clock.now())))
    }
}

fn declared_in(config: &Config) -> BTreeMap<String, Declared> {
    let mut all = BTreeMap::new();
    for entry in &config.clients {
        let declared = Declared {
            client: Arc::new(entry.client.clone()),
            secret: entry.secret.clone(),
        };
        all.insert(entry.client.id.clone(), declared);
    }
    all
}

/// The ids in the config file of the server that started or reloaded last.
async fn recorded_ids(conn: &mut Conn) -> Result<BTreeSet<String>> {
    let list = conn.setting(Setting::DeclaredClients).await?;
    let ids = list.and_then(|list| serde_json::from_str(&list).ok());
    Ok(ids.unwrap_or_default())
}

/// Compares digests, so that the time taken tells neither the secret nor its length.
fn is_same(own: Option<&Secret>, shown: Option<&Secret>) -> bool {
    let digest = |secret: &Secret| Secret::from(secret.digest().to_hex());
    own.map(digest) == shown.map(digest)
}
