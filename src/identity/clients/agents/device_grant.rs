//! The device grant (RFC 8628): a device shows a code, and polls while a person approves that code
//! in a browser.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::user_code::UserCode;
use crate::identity::clients::grants::issuing::{Approved, Grants};
use crate::identity::clients::registry::Clients;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::sign_in::address_limit::{AddressLimit, AddressLimits, Outcome};
use crate::identity::transactions::Transactions;
use crate::identity::{
    Admission, Error, ErrorCode, Issued, Me, OAuthError, OAuthResult, Requested, Result,
};
use crate::model::{Client, Clock, Digest, MINUTE, Secret, Source, Timestamp};
use crate::store::{Conn, Purpose, Store, Ticket, Tx};

const LIFETIME: Duration = MINUTE.saturating_mul(10);
/// A request is kept this much longer, so that its device is told that it has expired.
const REMEMBERED_FOR: Duration = MINUTE.saturating_mul(30);
const POLL_INTERVAL: Duration = Duration::from_secs(5);
/// Polls that were sent at the right interval can arrive closer together.
const POLL_JITTER: Duration = Duration::from_secs(1);
const MAX_POLLS_REMEMBERED: usize = 4096;

pub(crate) struct DeviceGrants {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) clients: Arc<Clients>,
    pub(in crate::identity) grants: Arc<Grants>,
    pub(in crate::identity) polls: Polls,
}

/// What a device is told when it begins.
pub(crate) struct DeviceCodes {
    pub device_code: Secret,
    pub user_code: UserCode,
    pub lifetime: Duration,
    pub poll_interval: Duration,
}

/// A request that awaits an answer, and that the person who looked it up may approve.
pub(crate) struct WaitingDevice {
    pub user_code: UserCode,
    pub client: Arc<Client>,
    pub requested: Requested,
    /// Where the device is.
    pub address: Option<String>,
    /// Tells this request from a later one with the same user code.
    pub id: String,
    approved: Approved,
}

/// A person's answer to a client that asks to act for them.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Answer {
    Allow,
    Deny,
}

/// Stored under the user code, with which the device code begins.
#[derive(Serialize, Deserialize)]
struct Request {
    /// Of the whole device code, in hex.
    digest: String,
    client: String,
    requested: Requested,
    address: Option<String>,
    expires_at: i64,
    stage: Stage,
}

#[derive(Serialize, Deserialize)]
enum Stage {
    Waiting,
    Approved(Box<Approved>),
    Denied,
}

/// When each device last polled this node. In memory, so that a poll costs no write.
pub(in crate::identity) struct Polls(quick_cache::sync::Cache<Digest, Timestamp>);

impl DeviceGrants {
    pub async fn begin(
        &self,
        client: &Client,
        requested: Requested,
        source: &Source,
    ) -> OAuthResult<DeviceCodes> {
        let limits = &self.address_limits;
        limits
            .throttle(AddressLimit::DeviceRequests, source)
            .await?;

        let mut tx = self.store.write().await?;
        let mut user_code = UserCode::generate();
        while self.read(&mut tx, &user_code).await?.is_some() {
            user_code = UserCode::generate();
        }
        let secret = self.keyring.opaque_token();
        let device_code = Secret::from(format!("{}_{}", user_code.letters(), secret.expose()));
        let request = Request {
            digest: device_code.digest().to_hex(),
            client: client.id.clone(),
            requested,
            address: source.address.map(|address| address.to_string()),
            expires_at: (self.clock.now() + LIFETIME).0,
            stage: Stage::Waiting,
        };
        save(&mut tx, &user_code, request).await?;
        tx.commit().await?;
        Ok(DeviceCodes {
            device_code,
            user_code,
            lifetime: LIFETIME,
            poll_interval: POLL_INTERVAL,
        })
    }

    /// A client that registered itself could pose as any device, so it gets no codes.
    pub fn require_eligible(client: &Client) -> OAuthResult<()> {
        if client.is_self_registered() {
            let why = "A client that registered itself cannot use the device grant.";
            return Err(ErrorCode::UnauthorizedClient.because(why));
        }
        Ok(())
    }

    /// Finds the request for a code that a person typed. Wrong codes count against their address.
    pub async fn look_up(
        &self,
        me: &Me,
        typed: &str,
        admission: &dyn Admission,
    ) -> Result<WaitingDevice> {
        let limits = &self.address_limits;
        limits.throttle(AddressLimit::UserCodes, &me.source).await?;
        let found = self.find_waiting(typed).await?;
        let outcome = match found {
            Some(_) => Outcome::Success,
            None => Outcome::Failure,
        };
        limits
            .record_outcome(AddressLimit::UserCodes, &me.source, outcome)
            .await?;

        let (user_code, request) = found.ok_or_else(unknown_user_code)?;
        let client = self.clients.find(&request.client).await?;
        let client = client.ok_or_else(unknown_user_code)?;
        let requested = request.requested;
        let approved = self
            .grants
            .approve(me, &client, requested.clone(), admission)?;
        Ok(WaitingDevice {
            user_code,
            client,
            requested,
            address: request.address,
            id: request.digest,
            approved,
        })
    }

    /// Only the first answer counts.
    pub async fn answer(&self, me: &Me, device: &WaitingDevice, answer: Answer) -> Result<()> {
        let (mut tx, _) = self.transactions.begin_as_self(me).await?;
        let request = self.read(&mut tx, &device.user_code).await?;
        let mut request = request
            .filter(|request| request.digest == device.id && self.is_waiting(request))
            .ok_or_else(unknown_user_code)?;
        request.stage = match answer {
            Answer::Allow => Stage::Approved(Box::new(device.approved.clone())),
            Answer::Deny => Stage::Denied,
        };
        save(&mut tx, &device.user_code, request).await?;
        Ok(tx.commit().await?)
    }

    /// Answers a device's poll. Once the request is approved, one poll gets the tokens.
    pub async fn redeem(
        &self,
        client: &Client,
        device_code: &str,
        admission: &dyn Admission,
    ) -> OAuthResult<Issued> {
        let user_code = self.user_code_in(device_code);
        let user_code = user_code.ok_or_else(unknown_device_code)?;
        let digest = Digest::of(device_code);
        let is_own =
            |request: &Request| request.digest == digest.to_hex() && request.client == client.id;
        let request = self.find(&user_code).await?;
        let request = request.filter(is_own).ok_or_else(unknown_device_code)?;

        let now = self.clock.now();
        if Timestamp(request.expires_at) <= now {
            return Err(ErrorCode::ExpiredToken.because("The device code has expired."));
        }
        let approved = match request.stage {
            Stage::Approved(approved) => approved,
            Stage::Waiting => return Err(self.polls.keep_waiting(digest, now)),
            Stage::Denied => return Err(ErrorCode::AccessDenied.because("The person said no.")),
        };
        let mut tx = self.store.write().await?;
        if !tx.spend_ticket(key(&user_code)).await? {
            return Err(unknown_device_code());
        }
        let nonce = None;
        self.grants
            .open(tx, client, &approved, nonce, admission)
            .await
    }

    /// `None` for a device code that we did not issue, which so costs no query.
    fn user_code_in(&self, device_code: &str) -> Option<UserCode> {
        let (letters, secret) = device_code.split_once('_')?;
        UserCode::parse(letters).filter(|_| self.keyring.is_opaque_token(secret))
    }

    async fn find_waiting(&self, typed: &str) -> Result<Option<(UserCode, Request)>> {
        let Some(user_code) = UserCode::parse(typed) else {
            return Ok(None);
        };
        let request = self.find(&user_code).await?;
        let request = request.filter(|request| self.is_waiting(request));
        Ok(request.map(|request| (user_code, request)))
    }

    async fn find(&self, user_code: &UserCode) -> Result<Option<Request>> {
        let mut conn = self.store.read().await?;
        self.read(&mut conn, user_code).await
    }

    async fn read(&self, conn: &mut Conn, user_code: &UserCode) -> Result<Option<Request>> {
        let now = self.clock.now();
        let ticket = conn
            .ticket(Purpose::DeviceCode, key(user_code), now)
            .await?;
        Ok(ticket.map(|ticket| ticket.data))
    }

    fn is_waiting(&self, request: &Request) -> bool {
        matches!(request.stage, Stage::Waiting) && self.clock.now() < Timestamp(request.expires_at)
    }
}

impl Polls {
    /// Notes a poll for a request that has no answer yet, and says what to tell the device.
    fn keep_waiting(&self, device: Digest, now: Timestamp) -> OAuthError {
        let last = self.0.get(&device);
        self.0.insert(device, now);
        if last.is_some_and(|last| now + POLL_JITTER < last + POLL_INTERVAL) {
            ErrorCode::SlowDown.because("Wait five seconds longer between polls.")
        } else {
            ErrorCode::AuthorizationPending.because("Nobody has approved the code yet.")
        }
    }
}

impl Default for Polls {
    fn default() -> Self {
        Self(quick_cache::sync::Cache::new(MAX_POLLS_REMEMBERED))
    }
}

async fn save(tx: &mut Tx<'_>, user_code: &UserCode, request: Request) -> Result<()> {
    let ticket = Ticket {
        account: None,
        expires_at: Timestamp(request.expires_at) + REMEMBERED_FOR,
        data: request,
    };
    tx.save_ticket(Purpose::DeviceCode, key(user_code), &ticket)
        .await?;
    Ok(())
}

/// The prefix is not UTF-8, so no token that a client sends can have this digest.
fn key(user_code: &UserCode) -> Digest {
    Digest::of([b"\xFFdevice".as_slice(), user_code.letters().as_bytes()].concat())
}

fn unknown_user_code() -> Error {
    let why = "No device is waiting with this code. It may be mistyped, used or expired.";
    Error::invalid("user_code", why)
}

fn unknown_device_code() -> OAuthError {
    ErrorCode::InvalidGrant.because("The device code is unknown, or has been used already.")
}
