//! Tells clients that a sign-in has ended (OpenID Connect Back-Channel Logout).
//!
//! The store queues the notices. Every node wakes for them, and the one that claims a notice under
//! the write lock sends it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::json;
use tokio::time::sleep;
use uuid::Uuid;

use super::registry::Clients;
use super::signing_keys::SigningKeys;
use crate::identity::policy::Policy;
use crate::identity::{Result, TokenKind};
use crate::model::{Clock, Origin, OutboundProxy, Secret, Timestamp};
use crate::outside::logout::{self, Delivery};
use crate::store::{LogoutNotice, Store};

const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
const TOKEN_LIFE: Duration = Duration::from_secs(120);
const MOST_AT_ONCE: usize = 64;
/// Longer than a delivery may take. After it, another node sends what a dead one had claimed.
const CLAIM_TIME: Duration = Duration::from_secs(15);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// With the pauses between them, these last about a day.
const MOST_ATTEMPTS: i64 = 150;
const STORE_RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Sends the logout notices.
pub(crate) struct Backchannel {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) clients: Arc<Clients>,
    pub(in crate::identity) signing_keys: Arc<SigningKeys>,
    pub(in crate::identity) policy: Arc<Policy>,
    pub(in crate::identity) proxy: Option<OutboundProxy>,
}

impl Backchannel {
    /// Runs until it is dropped. A client that is slow to answer holds up no other.
    pub async fn run(&self) {
        let mut sending = FuturesUnordered::new();
        loop {
            let room = MOST_AT_ONCE - sending.len();
            let claiming = self.wait_and_claim(room);
            tokio::pin!(claiming);
            // A claim is never dropped half done, and deliveries go on beside it.
            let claimed = loop {
                tokio::select! {
                    claimed = &mut claiming => break claimed,
                    Some(()) = sending.next() => self.store.cache.logouts_queued.notify_one(),
                }
            };
            sending.extend(claimed.into_iter().map(|notice| self.send(notice)));
        }
    }

    /// Returns nothing if it is woken before a notice is due.
    async fn wait_and_claim(&self, room: usize) -> Vec<LogoutNotice> {
        let mut next_due = None;
        if room > 0 {
            next_due = self.next_due().await;
        }
        tokio::select! {
            biased;
            () = self.wait_until(next_due) => {}
            () = self.store.cache.logouts_queued.notified() => return Vec::new(),
        }
        match self.claim(room).await {
            Ok(claimed) => claimed,
            Err(error) => {
                tracing::debug!("cannot claim logout notices: {error}");
                sleep(STORE_RETRY_PAUSE).await;
                Vec::new()
            }
        }
    }

    /// While the store cannot be read, the next try is what is due.
    async fn next_due(&self) -> Option<Timestamp> {
        let read = async { self.store.read().await?.next_logout_due().await };
        let found = read.await;
        found.unwrap_or_else(|_| Some(self.clock.now() + STORE_RETRY_PAUSE))
    }

    async fn wait_until(&self, time: Option<Timestamp>) {
        let Some(time) = time else {
            return std::future::pending().await;
        };
        while self.clock.now() < time {
            self.store.tick().await;
        }
    }

    async fn claim(&self, most: usize) -> Result<Vec<LogoutNotice>> {
        let mut tx = self.store.write().await?;
        let now = self.clock.now();
        let mut due = tx.due_logouts(now, most as i64).await?;
        for notice in &mut due {
            notice.attempts += 1;
            tx.postpone_logout(notice, now + CLAIM_TIME).await?;
        }
        tx.commit_without_waiting().await?;
        Ok(due)
    }

    async fn send(&self, notice: LogoutNotice) {
        // After an error of ours, the notice falls due again when its claim ends.
        if let Err(error) = self.try_to_send(&notice).await {
            tracing::warn!(client = notice.client, "cannot send a logout: {error}");
        }
    }

    async fn try_to_send(&self, notice: &LogoutNotice) -> Result<()> {
        let client = self.clients.find(&notice.client).await?;
        let uri = client
            .filter(|client| !client.is_self_registered())
            .and_then(|client| client.backchannel_logout_uri.clone());
        let mut pause = None;
        // Without an issuer there is no token that the client would accept.
        if let Some(uri) = uri
            && let Some(issuer) = self.policy.public_url()
        {
            let token = self.logout_token(&issuer, notice).await?;
            let delivery = logout::deliver(&uri, &token, self.proxy.as_ref()).await;
            pause = pause_after(delivery, notice);
        }

        let retry_at = pause.map(|pause| self.clock.now() + pause);
        let mut tx = self.store.write().await?;
        match retry_at {
            Some(time) => tx.postpone_logout(notice, time).await?,
            None => tx.delete_logout(notice).await?,
        }
        Ok(tx.commit_without_waiting().await?)
    }

    async fn logout_token(&self, issuer: &Origin, notice: &LogoutNotice) -> Result<Secret> {
        let now = self.clock.now();
        let claims = json!({
            "iss": issuer.to_string(),
            "aud": notice.client,
            "sub": notice.account,
            "sid": notice.sid,
            "iat": now.seconds(),
            "exp": (now + TOKEN_LIFE).seconds(),
            "jti": Uuid::new_v4(),
            "events": { EVENT: {} },
        });
        self.signing_keys.sign(TokenKind::Logout, &claims).await
    }
}

/// Logs what went wrong. Returns how long to wait for the next attempt, if there is to be one.
fn pause_after(delivery: Delivery, notice: &LogoutNotice) -> Option<Duration> {
    let client = &notice.client;
    match delivery {
        Delivery::Accepted => None,
        Delivery::Refused(why) => {
            tracing::warn!(client, "the client refused a logout token: {why}");
            None
        }
        Delivery::Failed(why) if notice.attempts >= MOST_ATTEMPTS => {
            tracing::warn!(client, "giving up on backchannel_logout_uri: {why}");
            None
        }
        Delivery::Failed(why) => {
            let seconds = 1 << notice.attempts.clamp(1, 16);
            let pause = Duration::from_secs(seconds).min(LONGEST_PAUSE);
            tracing::warn!(
                client,
                "cannot reach backchannel_logout_uri, and will try again in {} s: {why}",
                pause.as_secs()
            );
            Some(pause)
        }
    }
}
