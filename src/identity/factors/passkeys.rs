//! Passkeys. Each one verifies its user, so each counts as two factors.
//!
//! A challenge travels sealed with the client, so that asking for one writes nothing. An answered one is remembered
//! until it would have expired.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;
use webauthn_rs::prelude as web;
use webauthn_rs::prelude::{Webauthn, WebauthnBuilder};

use crate::identity::accounts::writer::Ends;
use crate::identity::sign_in::lockout::{Target, Tested};
use crate::identity::sign_in::password::Proven;
use crate::identity::{Attempt, Error, Identity, Me, Result, SignedIn, names};
use crate::model::{Account, Digest, MINUTE, Origin, Passkey, Secret, Timestamp, hex, is_safe_json, unhex};
use crate::store::{Purpose, Ticket, Tx};

const MOST_PASSKEYS: usize = 20;
const ANSWER_BYTES: usize = 32 << 10;

/// As WebAuthn has it.
const CREDENTIAL_ID_BYTES: usize = 1023;
const REFUSED: Error =
    Error::NotAdmitted("That passkey was not accepted. It may have been removed, or the page was open too long.");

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
    fn within_limits(self) -> Self {
        if self.credential.to_string().len() + self.ticket.len() > ANSWER_BYTES {
            return Self { credential: Value::Null, ticket: "", ..self };
        }
        self
    }
}

#[derive(Serialize, Deserialize)]
struct Asked<T> {
    state: T,
    expires_at: Timestamp,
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

impl Identity {
    pub async fn passkeys(&self, me: &Me) -> Result<Vec<Passkey>> {
        Ok(self.store.read().await?.passkeys_of(me.account().id).await?)
    }

    pub async fn begin_passkey(&self, me: &Me, origin: &Origin) -> Result<Challenge> {
        refuse_shared(me.account())?;
        me.require_confirmed()?;
        let (account, held) = (me.account(), self.passkeys(me).await?);
        let held = held.iter().filter_map(|passkey| unhex(&passkey.credential_id)).collect();
        let begun = party(origin)?.start_passkey_registration(
            account.id,
            &account.username,
            account.display_name(),
            Some(held),
        );
        let (options, state) = begun.map_err(|_| REFUSED)?;
        let mut options = json!(options.public_key);
        // A discoverable one signs in without a username.
        options["authenticatorSelection"]["residentKey"] = "preferred".into();
        Ok(self.challenge(&format!("{origin} {:?}", me.session()), state, options))
    }

    /// Ends the account's other sessions if it is its first second factor. Returns backup codes if it had none.
    pub async fn add_passkey(&self, me: &Me, name: &str, signed: Signed<'_>) -> Result<(Passkey, Vec<Secret>)> {
        let signed = signed.within_limits();
        refuse_shared(me.account())?;
        let name = names::label("name", name, 100)?.unwrap_or_else(|| "Passkey".into());
        let (mut tx, mut account) = self.begin_as(me).await?;
        let state = self
            .answered(&mut tx, &format!("{} {:?}", signed.origin, me.session()), signed.ticket)
            .await?
            .ok_or(REFUSED)?;
        let credential = serde_json::from_value::<web::RegisterPublicKeyCredential>(signed.credential).ok();
        let credential = credential.filter(|it| is_safe_json(&it.response.client_data_json)).ok_or(REFUSED)?;
        let made = party(signed.origin)?.finish_passkey_registration(&credential, &state).map_err(|_| REFUSED)?;
        if made.cred_id().len() > CREDENTIAL_ID_BYTES {
            return Err(REFUSED);
        }
        let passkey = Passkey {
            id: Uuid::new_v4(),
            account: account.id,
            credential_id: hex(made.cred_id()),
            host: signed.origin.host.name.clone(),
            name,
            data: json!(made).to_string(),
            created_at: self.now(),
            last_used_at: None,
        };
        if tx.passkey_by_credential(&passkey.credential_id).await?.is_some()
            || tx.passkeys_of(account.id).await?.len() >= MOST_PASSKEYS
        {
            return Err(Error::Conflict("That passkey is registered already, or you have 20, which is the most."));
        }
        tx.save_passkey(&passkey).await?;
        let (is_first, mut codes) = (!account.has_second_factor(), Vec::new());
        account.has_passkey = true;
        if is_first {
            codes = self.replace_backup_codes(&mut account);
            self.end_sessions(&mut tx, &mut account, Ends::Sessions, me.session()).await?;
        }
        self.save(&mut tx, &mut account).await?;
        self.count_as_two_factors(&mut tx, me.session()).await?;
        self.commit_as(tx, me, "passkey_added", &account).await.map(|()| (passkey, codes))
    }

    pub async fn rename_passkey(&self, me: &Me, id: Uuid, name: &str) -> Result<Passkey> {
        let (mut tx, account) = self.begin_as(me).await?;
        let passkey = tx
            .passkeys_of(account.id)
            .await?
            .into_iter()
            .find(|passkey| passkey.id == id)
            .ok_or(Error::NotFound("passkey"))?;
        let passkey = Passkey { name: names::required_label("name", name, 100)?, ..passkey };
        tx.save_passkey(&passkey).await?;
        self.commit_as(tx, me, "passkey_renamed", &account).await.map(|()| passkey)
    }

    /// Ends the account's other sessions, any of which that passkey may have opened.
    pub async fn remove_passkey(&self, me: &Me, id: Uuid) -> Result<()> {
        me.require_confirmed()?;
        let (mut tx, mut account) = self.begin_as(me).await?;
        if !tx.delete_passkeys(account.id, Some(id)).await? {
            return Err(Error::NotFound("passkey"));
        }
        account.has_passkey = !tx.passkeys_of(account.id).await?.is_empty();
        if !account.has_second_factor() {
            account.backup_codes = None;
        }
        self.end_sessions(&mut tx, &mut account, Ends::Sessions, me.session()).await?;
        self.commit_as(tx, me, "passkey_removed", &account).await
    }

    /// For any passkey of this host or, if the account is known, for one of its own.
    pub async fn ask_for_passkey(&self, origin: &Origin, of: Option<&Account>) -> Result<Challenge> {
        let (options, state) = party(origin)?.start_discoverable_authentication().map_err(|_| REFUSED)?;
        let mut options = json!(options.public_key);
        if let Some(account) = of {
            let held = self.store.read().await?.passkeys_of(account.id).await?;
            let encoded = |id: Vec<u8>| base64::Engine::encode(&base64::prelude::BASE64_URL_SAFE_NO_PAD, id);
            let ids = held.iter().filter_map(|passkey| unhex(&passkey.credential_id)).map(encoded);
            options["allowCredentials"] = ids.map(|id| json!({ "type": "public-key", "id": id })).collect();
        }
        Ok(self.challenge(&origin.to_string(), state, options))
    }

    /// With `pending`, it is the second step of that sign-in.
    pub async fn sign_in_with_passkey(
        &self,
        attempt: &Attempt,
        pending: Option<&str>,
        signed: Signed<'_>,
    ) -> Result<SignedIn> {
        let signed = signed.within_limits();
        self.knock(attempt.door.limit, &attempt.source).await?;
        let mut tx = self.store.write().await?;
        let holder = self.holder(&mut tx, signed).await?;
        if let Some(token) = pending {
            return self
                .finish_second_step(tx, attempt, token, Tested::Neither, |account| Ok(holder == Some(account.id)))
                .await;
        }
        let Some(account) = tx.account(holder.unwrap_or_default()).await?.filter(|account| attempt.admits(account))
        else {
            self.judge_address(attempt.door.limit, &attempt.source, true).await?;
            tx.audit(self.event("sign_in_failed", None, &attempt.source).detail("passkey not accepted")).await?;
            tx.commit().await?;
            return Err(REFUSED);
        };
        // Otherwise someone whom their provider has removed would go on signing in.
        if account.password_hash.is_none() {
            return Err(Error::NotAdmitted(
                "Sign in through your provider first. Your passkey is then the second step.",
            ));
        }
        let (tx, tally) = self.judge(tx, attempt.guess(Target::Account(&account), Tested::Neither, None)).await?;
        self.issue(tx, Some(tally), Proven { account, two_factor: true }, attempt).await
    }

    pub async fn confirm_with_passkey(&self, me: Me, signed: Signed<'_>) -> Result<Me> {
        let signed = signed.within_limits();
        let (mut tx, account) = self.begin_as(&me).await?;
        let holder = self.holder(&mut tx, signed).await?;
        tx.commit().await?;
        if holder == Some(account.id) { Ok(me.confirmed()) } else { Err(REFUSED) }
    }

    /// Whose passkey made this answer, if it is a good one.
    async fn holder(&self, tx: &mut Tx<'_>, signed: Signed<'_>) -> Result<Option<Uuid>> {
        let credential = serde_json::from_value::<web::PublicKeyCredential>(signed.credential).ok();
        let Some(credential) = credential.filter(|it| is_safe_json(&it.response.client_data_json)) else {
            return Ok(None);
        };
        let Some(mut passkey) = tx.passkey_by_credential(&hex(credential.get_credential_id())).await? else {
            return Ok(None);
        };
        if tx.account(passkey.account).await?.is_none_or(|account| account.shared) {
            return Ok(None);
        }
        let Some(state) = self.answered(tx, &signed.origin.to_string(), signed.ticket).await? else { return Ok(None) };
        let mut stored: web::Passkey = serde_json::from_str(&passkey.data).map_err(|_| Error::Unsealable)?;
        let result = party(signed.origin)?.finish_discoverable_authentication_v2(&credential, state, &stored);
        let Some(result) =
            result.ok().filter(|result| result.user_verified() && passkey.host == signed.origin.host.name)
        else {
            return Ok(None);
        };
        stored.update_credential(&result);
        (passkey.data, passkey.last_used_at) = (json!(stored).to_string(), Some(self.now()));
        tx.save_passkey(&passkey).await?;
        Ok(Some(passkey.account))
    }

    fn challenge(&self, owner: &str, state: impl Serialize, options: Value) -> Challenge {
        let asked = json!(Asked { state, expires_at: self.now() + MINUTE * 10 });
        Challenge { ticket: self.keyring.seal("challenge", owner, &asked.to_string()), options }
    }

    /// The challenge's state, the first time that it comes back.
    async fn answered<T: DeserializeOwned>(&self, tx: &mut Tx<'_>, owner: &str, ticket: &str) -> Result<Option<T>> {
        let asked = self
            .keyring
            .open("challenge", owner, ticket)
            .and_then(|text| serde_json::from_str::<Asked<T>>(text.expose()).ok());
        let Some(Asked { state, expires_at }) = asked.filter(|asked| self.now() < asked.expires_at) else {
            return Ok(None);
        };
        if tx.ticket::<()>(Purpose::Answered, Digest::of(ticket), self.now()).await?.is_some() {
            return Ok(None);
        }
        tx.save_ticket(
            Purpose::Answered,
            Digest::of(ticket),
            &Ticket { account: None, data: (), expires_at: expires_at + MINUTE },
        )
        .await?;
        Ok(Some(state))
    }
}

/// A passkey is one person's, and would let them in without the password that all share.
fn refuse_shared(account: &Account) -> Result<()> {
    if account.shared {
        return Err(Error::Forbidden("An account with a shared password cannot have passkeys."));
    }
    Ok(())
}

fn party(origin: &Origin) -> Result<Webauthn> {
    why_no_passkeys(origin).map_or(Ok(()), |why| Err(Error::Impossible(why)))?;
    let url = origin.to_string().parse().map_err(|_| REFUSED)?;
    WebauthnBuilder::new(&origin.host.name, &url).and_then(WebauthnBuilder::build).map_err(|_| REFUSED)
}
