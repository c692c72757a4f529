//! Passkeys. Each one verifies its user, so each counts as two factors.

use std::sync::Arc;

use serde_json::json;
use uuid::Uuid;
use webauthn_rs::prelude as web;

use super::challenges::{Challenge, Challenges, REFUSED, Signed, relying_party};
use super::codes::{Codes, count_as_two_factors};
use crate::identity::accounts::writer::{AccountWriter, Revoke};
use crate::identity::transactions::Transactions;
use crate::identity::{Error, Me, Result, names};
use crate::model::{Account, AuthMethod, Clock, Origin, Passkey, Secret, hex, is_safe_json, unhex};
use crate::store::{Store, Tx};

const MOST_PASSKEYS: usize = 20;

/// The longest credential id that WebAuthn allows.
const CREDENTIAL_ID_BYTES: usize = 1023;

/// Adds, lists and removes an account's passkeys.
pub(crate) struct Passkeys {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
    pub(in crate::identity) codes: Arc<Codes>,
    pub(in crate::identity) challenges: Arc<Challenges>,
}

impl Passkeys {
    pub async fn list(&self, me: &Me) -> Result<Vec<Passkey>> {
        let mut conn = self.store.read().await?;
        Ok(conn.passkeys_of(me.account().id).await?)
    }

    pub async fn begin(&self, me: &Me, origin: &Origin) -> Result<Challenge> {
        let account = me.account();
        refuse_shared(account)?;
        me.require_confirmed()?;
        let passkeys = self.list(me).await?;
        let registered_ids = passkeys
            .iter()
            .filter_map(|passkey| unhex(&passkey.credential_id))
            .collect();
        let (options, state) = relying_party(origin)?
            .start_passkey_registration(
                account.id,
                &account.username,
                account.display_name(),
                Some(registered_ids),
            )
            .map_err(|_| REFUSED)?;
        let mut options = json!(options.public_key);
        // A discoverable passkey signs in without a username.
        options["authenticatorSelection"]["residentKey"] = "preferred".into();
        let owner = challenge_owner(origin, me);
        Ok(self.challenges.challenge(&owner, state, options))
    }

    /// Ends the account's other sessions if this is its first second factor, and then returns new
    /// backup codes too.
    pub async fn add(
        &self,
        me: &Me,
        name: &str,
        signed: Signed<'_>,
    ) -> Result<(Passkey, Vec<Secret>)> {
        let signed = signed.within_limits();
        refuse_shared(me.account())?;
        let name = names::label("name", name, 100)?.unwrap_or_else(|| "Passkey".into());
        let (mut tx, mut account) = self.transactions.begin_as_self(me).await?;
        let origin = signed.origin;
        let registered = self.verify_registration(&mut tx, me, signed).await?;
        let passkey = Passkey {
            id: Uuid::new_v4(),
            account: account.id,
            credential_id: hex(registered.cred_id()),
            host: origin.host.name.clone(),
            name,
            data: json!(registered).to_string(),
            created_at: self.clock.now(),
            last_used_at: None,
        };
        let duplicate = tx.passkey_by_credential(&passkey.credential_id).await?;
        if duplicate.is_some() || tx.passkeys_of(account.id).await?.len() >= MOST_PASSKEYS {
            return Err(Error::Conflict(
                "That passkey is registered already, or you have 20, which is the most.",
            ));
        }
        tx.save_passkey(&passkey).await?;

        let had_no_second_factor = !account.has_second_factor();
        account.has_passkey = true;
        let mut backup_codes = Vec::new();
        if had_no_second_factor {
            backup_codes = self.codes.replace_backup_codes(&mut account);
            self.account_writer
                .end_sessions(&mut tx, &mut account, Revoke::Sessions, me.session())
                .await?;
        }
        self.account_writer.save(&mut tx, &mut account).await?;
        count_as_two_factors(&mut tx, me.session(), AuthMethod::Passkey).await?;
        self.transactions
            .commit_as(tx, me, "passkey_added", &account)
            .await?;
        Ok((passkey, backup_codes))
    }

    /// Spends the challenge, and checks the browser's answer to it.
    async fn verify_registration(
        &self,
        tx: &mut Tx<'_>,
        me: &Me,
        signed: Signed<'_>,
    ) -> Result<web::Passkey> {
        let owner = challenge_owner(signed.origin, me);
        let state = self
            .challenges
            .spend_challenge(tx, &owner, signed.ticket)
            .await?
            .ok_or(REFUSED)?;
        let credential: web::RegisterPublicKeyCredential =
            serde_json::from_value(signed.credential).map_err(|_| REFUSED)?;
        if !is_safe_json(&credential.response.client_data_json) {
            return Err(REFUSED);
        }
        let registered = relying_party(signed.origin)?
            .finish_passkey_registration(&credential, &state)
            .map_err(|_| REFUSED)?;
        if registered.cred_id().len() > CREDENTIAL_ID_BYTES {
            return Err(REFUSED);
        }
        Ok(registered)
    }

    pub async fn rename(&self, me: &Me, id: Uuid, name: &str) -> Result<Passkey> {
        let (mut tx, account) = self.transactions.begin_as_self(me).await?;
        let passkeys = tx.passkeys_of(account.id).await?;
        let mut passkey = passkeys
            .into_iter()
            .find(|passkey| passkey.id == id)
            .ok_or(Error::NotFound("passkey"))?;
        passkey.name = names::required_label("name", name, 100)?;
        tx.save_passkey(&passkey).await?;
        self.transactions
            .commit_as(tx, me, "passkey_renamed", &account)
            .await?;
        Ok(passkey)
    }

    /// Ends the account's other sessions, any of which that passkey may have opened.
    pub async fn remove(&self, me: &Me, id: Uuid) -> Result<()> {
        me.require_confirmed()?;
        let (mut tx, mut account) = self.transactions.begin_as_self(me).await?;
        if !tx.delete_passkeys(account.id, Some(id)).await? {
            return Err(Error::NotFound("passkey"));
        }
        account.has_passkey = !tx.passkeys_of(account.id).await?.is_empty();
        if !account.has_second_factor() {
            account.backup_codes = None;
        }
        self.account_writer
            .end_sessions(&mut tx, &mut account, Revoke::Sessions, me.session())
            .await?;
        self.transactions
            .commit_as(tx, me, "passkey_removed", &account)
            .await
    }
}

/// A passkey is one person's, and would let them in without the password that all share.
fn refuse_shared(account: &Account) -> Result<()> {
    if account.shared {
        return Err(Error::Forbidden(
            "An account with a shared password cannot have passkeys.",
        ));
    }
    Ok(())
}

/// A registration can be finished only at the origin, and in the session, that began it.
fn challenge_owner(origin: &Origin, me: &Me) -> String {
    format!("{origin} {:?}", me.session())
}
