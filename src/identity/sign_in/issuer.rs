//! The end of every sign-in. Nothing else makes a session that rests on no other.

use std::sync::Arc;

use super::address_limit::{AddressLimits, Outcome};
use super::attempt::{Attempt, Proven, SignedIn, Step, new_session};
use super::devices::{Devices, new_device_id};
use super::guess::Tested;
use super::lockout::{Lockout, Tally};
use super::pending::PendingSignIns;
use crate::identity::audit::Audit;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{Account, AuthMethod, Clock, Secret};
use crate::store::{Store, Tx};

/// Turns a finished sign-in into a session.
pub(crate) struct SessionIssuer {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) devices: Arc<Devices>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) lockout: Arc<Lockout>,
    pub(in crate::identity) pending: Arc<PendingSignIns>,
}

impl SessionIssuer {
    /// Failures are forgotten only when the sign-in is finished, or a known password would buy
    /// endless codes.
    pub(in crate::identity) async fn after_first_factor(
        &self,
        mut tx: Tx<'_>,
        tally: Option<Tally>,
        account: Account,
        attempt: &Attempt,
    ) -> Result<Step> {
        if let Some(at_provider) = &attempt.provider_session {
            let now = self.clock.now();
            at_provider.begin(&mut tx, account.id, now).await?;
        }
        let first_factor = tally
            .as_ref()
            .map_or(Tested::Password, |tally| tally.tested);
        if account.has_second_factor() && account.is_usable(self.clock.now()) {
            let token = self
                .pending
                .begin(tx, &account, attempt, first_factor)
                .await?;
            return Ok(Step::SecondFactor(token));
        }
        let method = if first_factor.has_password() {
            AuthMethod::Password
        } else {
            AuthMethod::Provider
        };
        let proven = Proven {
            account,
            methods: vec![method],
        };
        let signed_in = self.issue(tx, tally, proven, attempt).await?;
        Ok(Step::Done(Box::new(signed_in)))
    }

    /// Signs in an account whose password its holder chose in this very request.
    pub async fn sign_in_proven(&self, proven: Proven, attempt: &Attempt) -> Result<SignedIn> {
        let mut tx = self.store.write().await?;
        let current = tx.account(proven.account.id).await?;
        let account = current
            .filter(|current| current.token_version == proven.account.token_version)
            .ok_or(Error::WrongCredentials)?;
        let proven = Proven { account, ..proven };
        self.issue(tx, None, proven, attempt).await
    }

    pub(in crate::identity) async fn issue(
        &self,
        mut tx: Tx<'_>,
        tally: Option<Tally>,
        proven: Proven,
        attempt: &Attempt,
    ) -> Result<SignedIn> {
        let Proven {
            mut account,
            methods,
        } = proven;
        let source = &attempt.source;
        if !account.is_usable(self.clock.now()) {
            self.address_limits
                .record_outcome(attempt.door.limit, source, Outcome::Failure)
                .await?;
            let event = self.audit.event("sign_in_failed", Some(&account), source);
            let why = if account.disabled {
                "disabled"
            } else {
                "past its end date"
            };
            tx.audit(event.detail(why)).await?;
            tx.commit_without_waiting().await?;
            return Err(Error::Disabled);
        }
        if let Some(tally) = &tally {
            self.lockout
                .clear_failures(&mut tx, tally, Some(&account))
                .await?;
        }

        let two_factor = methods.iter().any(|method| method.is_second_factor());
        let mut session = new_session(self.clock.now(), &account, two_factor, attempt);
        session.methods = methods;
        let secret = self.keyring.opaque_token();
        account.last_sign_in = Some(session.created_at);
        tx.insert_session(&session, secret.digest()).await?;
        if let Some(at_provider) = &attempt.provider_session {
            at_provider.add(&mut tx, &session).await?;
        }
        tx.save_account(&account).await?;
        let event = self.audit.event("sign_in", Some(&account), source);
        tx.audit(event).await?;
        tx.commit_without_waiting().await?;

        let device = self.mark_after_sign_in(&account, tally.as_ref());
        Ok(SignedIn {
            account,
            session,
            secret,
            device,
        })
    }

    /// `tally` is `None` for someone who chose the password in this very request.
    fn mark_after_sign_in(&self, account: &Account, tally: Option<&Tally>) -> Option<Secret> {
        let device_id = match tally {
            Some(tally) if !tally.tested.has_password() => {
                if tally.is_known_device {
                    return None;
                }
                // All browsers that came by a passkey or a provider share one count.
                account.id.simple().to_string()
            }
            _ => new_device_id(),
        };
        Some(self.devices.device_mark(account, &device_id))
    }
}
