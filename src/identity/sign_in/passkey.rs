//! Sign-in by a passkey, alone or as the second step.

use std::sync::Arc;

use super::address_limit::AddressLimits;
use super::attempt::Proven;
use super::issuer::SessionIssuer;
use super::lockout::{Lockout, Target, Tested};
use super::second_step::SecondStep;
use crate::identity::audit::Audit;
use crate::identity::factors::challenges::{Challenges, REFUSED, Signed};
use crate::identity::transactions::Transactions;
use crate::identity::{Attempt, Error, Me, Result, SignedIn};
use crate::store::Store;

/// Signs people in by a passkey.
pub(crate) struct PasskeySignIn {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) lockout: Arc<Lockout>,
    pub(in crate::identity) challenges: Arc<Challenges>,
    pub(in crate::identity) issuer: Arc<SessionIssuer>,
    pub(in crate::identity) second_step: Arc<SecondStep>,
}

impl PasskeySignIn {
    /// With `pending`, it is the second step of that sign-in.
    pub async fn sign_in(
        &self,
        attempt: &Attempt,
        pending: Option<&str>,
        signed: Signed<'_>,
    ) -> Result<SignedIn> {
        let signed = signed.within_limits();
        self.address_limits
            .throttle(attempt.door.limit, &attempt.source)
            .await?;
        let mut tx = self.store.write().await?;
        let holder = self.challenges.verify_assertion(&mut tx, signed).await?;
        if let Some(token) = pending {
            return self
                .second_step
                .finish(tx, attempt, token, Tested::Neither, |account| {
                    Ok(holder == Some(account.id))
                })
                .await;
        }
        let Some(account) = tx
            .account(holder.unwrap_or_default())
            .await?
            .filter(|account| attempt.admits(account))
        else {
            self.address_limits
                .record_outcome(attempt.door.limit, &attempt.source, true)
                .await?;
            tx.audit(
                self.audit
                    .event("sign_in_failed", None, &attempt.source)
                    .detail("passkey not accepted"),
            )
            .await?;
            tx.commit().await?;
            return Err(REFUSED);
        };
        // Otherwise someone whom their provider has removed would go on signing in.
        if account.password_hash.is_none() {
            return Err(Error::NotAdmitted(
                "Sign in through your provider first. Your passkey is then the second step.",
            ));
        }
        let (tx, tally) = self
            .lockout
            .record_guess(
                tx,
                attempt.guess(Target::Account(&account), Tested::Neither, None),
            )
            .await?;
        self.issuer
            .issue(
                tx,
                Some(tally),
                Proven {
                    account,
                    two_factor: true,
                },
                attempt,
            )
            .await
    }

    pub async fn confirm(&self, me: Me, signed: Signed<'_>) -> Result<Me> {
        let signed = signed.within_limits();
        let (mut tx, account) = self.transactions.begin_as(&me).await?;
        let holder = self.challenges.verify_assertion(&mut tx, signed).await?;
        tx.commit().await?;
        if holder == Some(account.id) {
            Ok(me.confirmed())
        } else {
            Err(REFUSED)
        }
    }
}
