//! Clients that no admin made: those that register themselves (RFC 7591), and those whose id is the
//! URL of a document about them. Anyone can add either kind, so their rate and number are bounded.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::metadata::{Authentication, Metadata, is_document_url};
use crate::config::Config;
use crate::identity::clients::registry::Clients;
use crate::identity::sign_in::address_limit::{AddressLimit, AddressLimits};
use crate::identity::{Error, OAuthError, OAuthResult, Result};
use crate::model::{
    Client, ClientKind, Clock, DAY, MINUTE, Secret, Source, Timestamp, hex, random,
};
use crate::outside::client_document::DocumentFetcher;
use crate::store::{Store, Tx};

/// A client that nobody has allowed anything expires after this.
const UNUSED_LIFETIME: Duration = DAY;
/// The oldest gives way, so that a flood cannot keep new clients out.
const MAX_UNUSED: i64 = 1000;
const MAX_IN_ALL: i64 = 20_000;
const DOCUMENT_FRESH_FOR: Duration = MINUTE.saturating_mul(5);
const MAX_FETCHES_AT_ONCE: usize = 16;

pub(crate) struct SelfRegistration {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) clients: Arc<Clients>,
    pub(in crate::identity) documents: Documents,
}

pub(crate) struct NewRegistration {
    pub id: String,
    pub secret: Option<Secret>,
    pub metadata: Metadata,
}

pub(in crate::identity) struct Documents {
    fetcher: DocumentFetcher,
    fetches: Semaphore,
    /// When this node last stored each document, by its URL. A failure is never remembered.
    fetched_at: quick_cache::sync::Cache<String, Timestamp>,
}

impl SelfRegistration {
    /// `body` is the client's metadata, in JSON.
    pub async fn register(&self, body: &[u8], source: &Source) -> OAuthResult<NewRegistration> {
        let metadata = Metadata::of_registration(body)?;
        self.throttle(source).await?;
        let id = format!("dyn-{}", hex(&random::<16>()));
        let is_confidential = metadata.authentication != Authentication::Public;
        let secret = is_confidential.then(Secret::generate);
        let client = metadata.to_client(&id, ClientKind::Registered);
        self.save(&client, secret.as_ref()).await?;
        Ok(NewRegistration {
            id,
            secret,
            metadata,
        })
    }

    /// Any client. If the id is the URL of a document, that is read first, unless it was lately.
    pub async fn find_or_fetch(&self, id: &str, source: &Source) -> Result<Option<Arc<Client>>> {
        let known = self.clients.find(id).await?;
        let is_current = known.as_ref().is_some_and(|client| {
            client.kind != ClientKind::Document || self.documents.is_fresh(id, self.clock.now())
        });
        if is_current || !is_document_url(id) {
            return Ok(known);
        }
        self.throttle(source).await?;
        let metadata = self.documents.fetch(id).await?;
        let client = metadata.to_client(id, ClientKind::Document);
        self.save(&client, None).await?;
        self.documents
            .fetched_at
            .insert(id.into(), self.clock.now());
        Ok(Some(Arc::new(client)))
    }

    async fn throttle(&self, source: &Source) -> Result<()> {
        let limits = &self.address_limits;
        limits.throttle(AddressLimit::NewClients, source).await
    }

    /// A client that is stored already keeps its expiry, if that is later.
    async fn save(&self, client: &Client, secret: Option<&Secret>) -> Result<()> {
        let now = self.clock.now();
        let mut tx = self.store.write().await?;
        let stored = tx.client(&client.id).await?;
        let earlier_expiry = stored.and_then(|stored| stored.expires_at);
        if earlier_expiry.is_none() {
            make_room(&mut tx, now).await?;
        }
        let expires_at = earlier_expiry.max(Some(now + UNUSED_LIFETIME));
        self.clients
            .save(&mut tx, client, secret, expires_at)
            .await?;
        Ok(tx.commit_without_waiting().await?)
    }
}

/// A client that has a grant is kept much longer than an unused one, so it never gives way.
async fn make_room(tx: &mut Tx<'_>, now: Timestamp) -> Result<()> {
    let unused_expire_by = now + UNUSED_LIFETIME;
    let surplus = tx.surplus_clients(unused_expire_by, MAX_UNUSED - 1).await?;
    for id in surplus {
        tx.delete_client(&id).await?;
    }
    if tx.count_self_registered(now).await? >= MAX_IN_ALL {
        return Err(Error::Misconfigured(
            "Too many clients have registered themselves. An administrator can remove some.",
        ));
    }
    Ok(())
}

impl Documents {
    pub fn new(config: &Config) -> Self {
        let fetcher = DocumentFetcher {
            proxy: config.outbound_proxy.clone(),
            danger_allow_loopback: config.danger_loopback_client_documents,
        };
        Self {
            fetcher,
            fetches: Semaphore::new(MAX_FETCHES_AT_ONCE),
            fetched_at: quick_cache::sync::Cache::new(MAX_UNUSED as usize),
        }
    }

    fn is_fresh(&self, url: &str, now: Timestamp) -> bool {
        let fetched_at = self.fetched_at.get(url);
        fetched_at.is_some_and(|time| now < time + DOCUMENT_FRESH_FOR)
    }

    async fn fetch(&self, url: &str) -> Result<Metadata> {
        let Ok(_permit) = self.fetches.try_acquire() else {
            return Err(Error::Throttled(Duration::from_secs(10)));
        };
        // The cause could tell a stranger which names the private network has.
        let document = self.fetcher.fetch(url).await.map_err(|failure| {
            let detail = failure.detail;
            tracing::warn!(url, detail, "cannot fetch a client's document");
            let why = "The client's document cannot be fetched. It must be JSON of 8 kB at most, \
                at a public HTTPS address that does not redirect.";
            Error::invalid("client_id", why)
        })?;
        Metadata::of_document(url, document).map_err(|refusal| match refusal {
            OAuthError::Core(error) => error,
            OAuthError::Refused(_, why) => {
                let why = format!("The client's document cannot be used. {why}");
                Error::invalid("client_id", why)
            }
        })
    }
}
