//! Sign-in by a passkey, alone or as the second step.

use std::sync::Arc;

use super::address_limit::{AddressLimits, Outcome};
use super::attempt::{Attempt, Proven, SignedIn};
use super::guess::{Target, Tested};
use super::issuer::SessionIssuer;
use super::lockout::Lockout;
use super::second_step::SecondStep;
use crate::identity::audit::Audit;
use crate::identity::factors::challenges::{Challenges, REFUSED, Signed};
use crate::identity::transactions::Transactions;
use crate::identity::{Error, Me, Result};
use crate::model::{Account, AuthMethod};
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
    /// With `pending`, the passkey is the second step of that sign-in.
    pub async fn sign_in(
        &self,
        attempt: &Attempt,
        pending: Option<&str>,
        signed: Signed<'_>,
    ) -> Result<SignedIn> {
        let signed = signed.within_limits();
        let source = &attempt.source;
        self.address_limits
            .throttle(attempt.door.limit, source)
            .await?;
        let mut tx = self.store.write().await?;
        let holder = self.challenges.verify_assertion(&mut tx, signed).await?;
        if let Some(token) = pending {
            let is_holder = |account: &mut Account| Ok(holder == Some(account.id));
            return self
                .second_step
                .finish(tx, attempt, token, Tested::Neither, is_holder)
                .await;
        }

        let account = tx.account(holder.unwrap_or_default()).await?;
        let Some(account) = account.filter(|account| attempt.admits(account)) else {
            self.address_limits
                .record_outcome(attempt.door.limit, source, Outcome::Failure)
                .await?;
            let event = self.audit.event("sign_in_failed", None, source);
            tx.audit(event.detail("passkey not accepted")).await?;
            tx.commit().await?;
            return Err(REFUSED);
        };
        // Otherwise someone whom their provider has removed would go on signing in.
        if account.password_hash.is_none() {
            return Err(Error::NotAdmitted(
                "Sign in through your provider first. Your passkey is then the second step.",
            ));
        }

        let guess = attempt.guess(Target::Account(&account), Tested::Neither, None);
        let (tx, tally) = self.lockout.record_guess(tx, guess).await?;
        let proven = Proven {
            account,
            methods: vec![AuthMethod::Passkey],
        };
        self.issuer.issue(tx, Some(tally), proven, attempt).await
    }

    /// Confirms a signed-in caller by one of their own passkeys.
    pub async fn confirm(&self, me: Me, signed: Signed<'_>) -> Result<Me> {
        let signed = signed.within_limits();
        let (mut tx, account) = self.transactions.begin_as_self(&me).await?;
        let holder = self.challenges.verify_assertion(&mut tx, signed).await?;
        tx.commit().await?;
        if holder == Some(account.id) {
            Ok(me.confirmed())
        } else {
            Err(REFUSED)
        }
    }
}
