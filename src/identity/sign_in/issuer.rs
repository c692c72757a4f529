//! The end of every sign-in. Nothing else makes a session that rests on no other.

use std::sync::Arc;

use super::address_limit::AddressLimits;
use super::attempt::{Attempt, Proven, SignedIn, Step, new_session};
use super::devices::{Devices, new_device_id};
use super::lockout::{Lockout, Tally, Tested};
use super::pending::PendingSignIns;
use crate::identity::audit::Audit;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{Account, Clock, Secret};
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
    /// Failures are forgotten only when the sign-in is finished, or a known password would buy endless codes.
    pub(in crate::identity) async fn after_first_factor(
        &self,
        tx: Tx<'_>,
        tally: Option<Tally>,
        account: Account,
        attempt: &Attempt,
    ) -> Result<Step> {
        if account.has_second_factor() && !account.disabled {
            let first_factor = tally.map_or(Tested::Password, |tally| tally.tested);
            return self
                .pending
                .begin(tx, &account, attempt, first_factor)
                .await
                .map(Step::SecondFactor);
        }
        Ok(Step::Done(Box::new(
            self.issue(
                tx,
                tally,
                Proven {
                    account,
                    two_factor: false,
                },
                attempt,
            )
            .await?,
        )))
    }

    /// Signs in an account whose password its holder chose in this very request.
    pub async fn sign_in_proven(&self, proven: Proven, attempt: &Attempt) -> Result<SignedIn> {
        let mut tx = self.store.write().await?;
        let account = tx
            .account(proven.account.id)
            .await?
            .filter(|now| now.token_version == proven.account.token_version);
        self.issue(
            tx,
            None,
            Proven {
                account: account.ok_or(Error::WrongCredentials)?,
                ..proven
            },
            attempt,
        )
        .await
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
            two_factor,
        } = proven;
        if account.disabled {
            self.address_limits
                .record_outcome(attempt.door.limit, &attempt.source, true)
                .await?;
            tx.audit(
                self.audit
                    .event("sign_in_failed", Some(&account), &attempt.source)
                    .detail("disabled"),
            )
            .await?;
            tx.commit().await?;
            return Err(Error::Disabled);
        }
        if let Some(tally) = &tally {
            self.lockout
                .clear_failures(&mut tx, tally, Some(&account))
                .await?;
        }
        let (session, secret) = (
            new_session(self.clock.now(), &account, two_factor, attempt),
            self.keyring.opaque_token(),
        );
        account.last_sign_in = Some(session.created_at);
        tx.insert_session(&session, secret.digest()).await?;
        tx.save_account(&account).await?;
        tx.audit(self.audit.event("sign_in", Some(&account), &attempt.source))
            .await?;
        tx.commit().await?;
        Ok(SignedIn {
            device: self.mark_after_sign_in(&account, tally.as_ref()),
            account,
            session,
            secret,
        })
    }

    /// `tally` is `None` for someone who chose the password in this very request.
    fn mark_after_sign_in(&self, account: &Account, tally: Option<&Tally>) -> Option<Secret> {
        match tally {
            Some(tally) if !tally.tested.has_password() => {
                // All browsers that came by a passkey or a provider share one count.
                (!tally.is_known_device).then(|| {
                    self.devices
                        .device_mark(account, &account.id.simple().to_string())
                })
            }
            _ => Some(self.devices.device_mark(account, &new_device_id())),
        }
    }
}
