//! A challenge travels sealed with the client, so that asking for one writes nothing. An answered one is remembered
//! until it would have expired.

use std::sync::Arc;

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
    /// Empties an answer that is too large, before it waits for the write lock. It then fails like any bad one.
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

#[derive(Serialize, Deserialize)]
struct Asked<T> {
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
        of: Option<&Account>,
    ) -> Result<Challenge> {
        let (options, state) = relying_party(origin)?
            .start_discoverable_authentication()
            .map_err(|_| REFUSED)?;
        let mut options = json!(options.public_key);
        if let Some(account) = of {
            let held = self.store.read().await?.passkeys_of(account.id).await?;
            let encoded =
                |id: Vec<u8>| base64::Engine::encode(&base64::prelude::BASE64_URL_SAFE_NO_PAD, id);
            let ids = held
                .iter()
                .filter_map(|passkey| unhex(&passkey.credential_id))
                .map(encoded);
            options["allowCredentials"] = ids
                .map(|id| json!({ "type": "public-key", "id": id }))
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
        let credential = serde_json::from_value::<web::PublicKeyCredential>(signed.credential).ok();
        let Some(credential) = credential.filter(|it| is_safe_json(&it.response.client_data_json))
        else {
            return Ok(None);
        };
        let Some(mut passkey) = tx
            .passkey_by_credential(&hex(credential.get_credential_id()))
            .await?
        else {
            return Ok(None);
        };
        if tx
            .account(passkey.account)
            .await?
            .is_none_or(|account| account.shared)
        {
            return Ok(None);
        }
        let Some(state) = self
            .spend_challenge(tx, &signed.origin.to_string(), signed.ticket)
            .await?
        else {
            return Ok(None);
        };
        let mut stored: web::Passkey =
            serde_json::from_str(&passkey.data).map_err(|_| Error::Unsealable)?;
        let result = relying_party(signed.origin)?.finish_discoverable_authentication_v2(
            &credential,
            state,
            &stored,
        );
        let Some(result) = result
            .ok()
            .filter(|result| result.user_verified() && passkey.host == signed.origin.host.name)
        else {
            return Ok(None);
        };
        stored.update_credential(&result);
        (passkey.data, passkey.last_used_at) = (json!(stored).to_string(), Some(self.clock.now()));
        tx.save_passkey(&passkey).await?;
        Ok(Some(passkey.account))
    }

    pub(in crate::identity) fn challenge(
        &self,
        owner: &str,
        state: impl Serialize,
        options: Value,
    ) -> Challenge {
        let asked = json!(Asked {
            state,
            expires_at: self.clock.now() + MINUTE * 10
        });
        Challenge {
            ticket: self.keyring.seal("challenge", owner, &asked.to_string()),
            options,
        }
    }

    /// The challenge's state, the first time that it comes back.
    pub(in crate::identity) async fn spend_challenge<T: DeserializeOwned>(
        &self,
        tx: &mut Tx<'_>,
        owner: &str,
        ticket: &str,
    ) -> Result<Option<T>> {
        let asked = self
            .keyring
            .open("challenge", owner, ticket)
            .and_then(|text| serde_json::from_str::<Asked<T>>(text.expose()).ok());
        let Some(Asked { state, expires_at }) =
            asked.filter(|asked| self.clock.now() < asked.expires_at)
        else {
            return Ok(None);
        };
        if tx
            .ticket::<()>(Purpose::Answered, Digest::of(ticket), self.clock.now())
            .await?
            .is_some()
        {
            return Ok(None);
        }
        tx.save_ticket(
            Purpose::Answered,
            Digest::of(ticket),
            &Ticket {
                account: None,
                data: (),
                expires_at: expires_at + MINUTE,
            },
        )
        .await?;
        Ok(Some(state))
    }
}

/// Why browsers offer no passkeys at this origin, if they do not.
pub(crate) fn why_no_passkeys(origin: &Origin) -> Option<&'static str> {
    let name = origin.host.bare_name();
    if name.parse::<std::net::IpAddr>().is_ok() {
        return Some("Passkeys belong to a host name, and this page was opened by a bare address.");
    }
    let is_secure = origin.https || name == "localhost" || name.ends_with(".localhost");
    (!is_secure).then_some("Browsers offer passkeys only over HTTPS, or at localhost.")
}

pub(super) fn relying_party(origin: &Origin) -> Result<Webauthn> {
    why_no_passkeys(origin).map_or(Ok(()), |why| Err(Error::Impossible(why)))?;
    let url = origin.to_string().parse().map_err(|_| REFUSED)?;
    WebauthnBuilder::new(&origin.host.name, &url)
        .and_then(WebauthnBuilder::build)
        .map_err(|_| REFUSED)
}
