//! Accounts that people make for themselves.

use std::sync::Arc;

use super::setup::Setup;
use super::usernames::Usernames;
use super::writer::{AccountWriter, NewAccount};
use crate::identity::audit::Audit;
use crate::identity::policy::Policy;
use crate::identity::sign_in::address_limit::AddressLimits;
use crate::identity::{AddressLimit, Attempt, Error, Result};
use crate::model::Secret;
use crate::store::Store;

/// Lets anonymous visitors ask for an account.
pub(crate) struct Registration {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) policy: Arc<Policy>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) usernames: Arc<Usernames>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
    pub(in crate::identity) setup: Arc<Setup>,
}

impl Registration {
    pub async fn is_open(&self) -> Result<bool> {
        if !self.policy.allow_registration() {
            return Ok(false);
        }
        self.setup.is_done().await
    }

    /// Makes an account that reaches no app until an admin admits it. A taken address gets the same
    /// answer.
    pub async fn register(
        &self,
        attempt: &Attempt,
        email: &str,
        password: Secret,
        full_name: Option<String>,
    ) -> Result<()> {
        if !self.is_open().await? {
            return Err(Error::Forbidden(
                "Registration is closed. Ask an administrator for an account.",
            ));
        }
        self.address_limits
            .throttle(AddressLimit::Attempts, &attempt.source)
            .await?;
        let new = NewAccount {
            email: Some(email.into()),
            full_name,
            organization: None,
            ..NewAccount::new("new", Some(password))
        };
        let mut account = self.account_writer.prepare(new).await?;
        account.email_verified = false;
        let preferred_name = self.usernames.name_no_backend_has(email.trim()).await?;
        let mut tx = self.store.write().await?;
        let event = if tx.account_named(email).await?.is_some() {
            self.audit
                .event("registration_repeated", None, &attempt.source)
        } else {
            account.username = self.usernames.free_name(&mut tx, &preferred_name).await?;
            self.account_writer.save(&mut tx, &mut account).await?;
            self.audit
                .event("registered", Some(&account), &attempt.source)
        };
        tx.audit(event).await?;
        Ok(tx.commit_without_waiting().await?)
    }
}
