//! WebAuthn challenges, and the check of a passkey's answer.
//!
//! A challenge travels sealed with the client, so that asking for one writes nothing. An answered
//! one is remembered until it would have expired.

use std::net::IpAddr;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;
use webauthn_rs::prelude as web;
use webauthn_rs::prelude::{Webauthn, WebauthnBuilder};

use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{Account, Clock, Digest, MINUTE, Origin, Timestamp, hex, is_safe_json, unhex};
use crate::store::{Purpose, Store, Ticket, Tx};

const ANSWER_BYTES: usize = 32 << 10;
pub(in crate::identity) const REFUSED: Error = Error::NotAdmitted(
    "That passkey was not accepted. It may have been removed, or the page was open too long.",
);

/// `options` go to the browser's credentials API; `ticket` comes back with its answer.
#[derive(Serialize, schemars::JsonSchema)]
pub(crate) struct Challenge {
    pub ticket: String,
    pub options: Value,
}

/// A browser's answer to a challenge.
pub(crate) struct Signed<'a> {
    pub origin: &'a Origin,
    pub ticket: &'a str,
    pub credential: Value,
}

impl Signed<'_> {
    /// Empties an answer that is too large, before it waits for the write lock. It then fails like
    /// any bad one.
    pub(in crate::identity) fn within_limits(self) -> Self {
        if self.credential.to_string().len() + self.ticket.len() > ANSWER_BYTES {
            return Self {
                credential: Value::Null,
                ticket: "",
                ..self
            };
        }
        self
    }
}

/// What a challenge's ticket holds.
#[derive(Serialize, Deserialize)]
struct SealedState<T> {
    state: T,
    expires_at: Timestamp,
}

/// Makes WebAuthn challenges, and verifies the answers.
pub(crate) struct Challenges {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
}

impl Challenges {
    /// For any passkey of this host or, if the account is known, for one of its own.
    pub async fn ask_for_passkey(
        &self,
        origin: &Origin,
        account: Option<&Account>,
    ) -> Result<Challenge> {
        let (options, state) = relying_party(origin)?
            .start_discoverable_authentication()
            .map_err(|_| REFUSED)?;
        let mut options = json!(options.public_key);
        if let Some(account) = account {
            let passkeys = self.store.read().await?.passkeys_of(account.id).await?;
            options["allowCredentials"] = passkeys
                .iter()
                .filter_map(|passkey| unhex(&passkey.credential_id))
                .map(|id| json!({ "type": "public-key", "id": BASE64_URL_SAFE_NO_PAD.encode(id) }))
                .collect();
        }
        Ok(self.challenge(&origin.to_string(), state, options))
    }

    /// Whose passkey made this answer, if it is a good one.
    pub(in crate::identity) async fn verify_assertion(
        &self,
        tx: &mut Tx<'_>,
        signed: Signed<'_>,
    ) -> Result<Option<Uuid>> {
        let Signed {
            origin,
            ticket,
            credential,
        } = signed;
        let Ok(credential) = serde_json::from_value::<web::PublicKeyCredential>(credential) else {
            return Ok(None);
        };
        if !is_safe_json(&credential.response.client_data_json) {
            return Ok(None);
        }

        let credential_id = hex(credential.get_credential_id());
        let Some(mut passkey) = tx.passkey_by_credential(&credential_id).await? else {
            return Ok(None);
        };
        let holder = tx.account(passkey.account).await?;
        if holder.is_none_or(|account| account.shared) {
            return Ok(None);
        }
        let owner = origin.to_string();
        let Some(state) = self.spend_challenge(tx, &owner, ticket).await? else {
            return Ok(None);
        };

        let mut stored: web::Passkey =
            serde_json::from_str(&passkey.data).map_err(|_| Error::Unsealable)?;
        let party = relying_party(origin)?;
        let Ok(result) = party.finish_discoverable_authentication_v2(&credential, state, &stored)
        else {
            return Ok(None);
        };
        if !result.user_verified() || passkey.host != origin.host.name {
            return Ok(None);
        }

        stored.update_credential(&result);
        passkey.data = json!(stored).to_string();
        passkey.last_used_at = Some(self.clock.now());
        tx.save_passkey(&passkey).await?;
        Ok(Some(passkey.account))
    }

    /// Seals `state` into a ticket that opens only for the same `owner`.
    pub(in crate::identity) fn challenge(
        &self,
        owner: &str,
        state: impl Serialize,
        options: Value,
    ) -> Challenge {
        let expires_at = self.clock.now() + MINUTE * 10;
        let text = json!(SealedState { state, expires_at }).to_string();
        let ticket = self.keyring.seal("challenge", owner, &text);
        Challenge { ticket, options }
    }

    /// The challenge's state, the first time that it comes back.
    pub(in crate::identity) async fn spend_challenge<T: DeserializeOwned>(
        &self,
        tx: &mut Tx<'_>,
        owner: &str,
        ticket: &str,
    ) -> Result<Option<T>> {
        let Some(text) = self.keyring.open("challenge", owner, ticket) else {
            return Ok(None);
        };
        let Ok(sealed) = serde_json::from_str::<SealedState<T>>(text.expose()) else {
            return Ok(None);
        };
        if sealed.expires_at <= self.clock.now() {
            return Ok(None);
        }

        let key = Digest::of(ticket);
        let earlier_answer = tx
            .ticket::<()>(Purpose::Answered, key, self.clock.now())
            .await?;
        if earlier_answer.is_some() {
            return Ok(None);
        }
        let answered = Ticket {
            account: None,
            data: (),
            expires_at: sealed.expires_at + MINUTE,
        };
        tx.save_ticket(Purpose::Answered, key, &answered).await?;
        Ok(Some(sealed.state))
    }
}

/// Why browsers offer no passkeys at this origin, if they do not.
pub(crate) fn why_no_passkeys(origin: &Origin) -> Option<&'static str> {
    let name = origin.host.bare_name();
    if name.parse::<IpAddr>().is_ok() {
        return Some("Passkeys belong to a host name, and this page was opened by a bare address.");
    }
    let is_secure = origin.https || name == "localhost" || name.ends_with(".localhost");
    (!is_secure).then_some("Browsers offer passkeys only over HTTPS, or at localhost.")
}

pub(super) fn relying_party(origin: &Origin) -> Result<Webauthn> {
    if let Some(why) = why_no_passkeys(origin) {
        return Err(Error::Impossible(why));
    }
    let url = origin.to_string().parse().map_err(|_| REFUSED)?;
    WebauthnBuilder::new(&origin.host.name, &url)
        .and_then(WebauthnBuilder::build)
        .map_err(|_| REFUSED)
}
