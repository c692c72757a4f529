//! Following a link that sets a password. A link never bypasses a second factor.

use std::sync::Arc;

use super::passwords::Passwords;
use super::reset_links::Terms;
use super::writer::{AccountWriter, Revoke};
use crate::identity::audit::Audit;
use crate::identity::sign_in::address_limit::AddressLimits;
use crate::identity::sign_in::devices::{Device, Devices, IfUnknown};
use crate::identity::sign_in::lockout::Lockout;
use crate::identity::{AddressLimit, Error, Result};
use crate::model::{Account, Clock, Digest, Role, Secret, Source, Timestamp};
use crate::store::{Conn, Purpose, Store};

/// Sets a password for the holder of a link.
pub(crate) struct Recovery {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) devices: Arc<Devices>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) lockout: Arc<Lockout>,
    pub(in crate::identity) passwords: Arc<Passwords>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
}

impl Recovery {
    /// Whose password the link would set.
    pub async fn account_of_link(&self, token: &str) -> Result<Account> {
        let mut conn = self.store.read().await?;
        self.linked_account(&mut conn, token).await
    }

    /// Ends the account's sessions and keys. It also unlocks the account, unless wrong codes are
    /// among its failures.
    pub async fn reset_password(
        &self,
        source: &Source,
        device: &Device,
        limit: AddressLimit,
        token: &str,
        password: &Secret,
    ) -> Result<()> {
        self.address_limits.throttle(limit, source).await?;
        self.passwords.check_new("new_password", password)?;
        // A bad link must not cost a hash. The link is checked again under the write lock.
        self.account_of_link(token).await?;
        let hash = self.passwords.hash_new("new_password", password).await?;
        let mut tx = self.store.write().await?;
        let mut account = self.linked_account(&mut tx, token).await?;
        tx.void_tickets(Purpose::Reset, Some(account.id)).await?;
        let before = account.clone();
        if !self.lockout.has_wrong_codes(&mut tx, &account).await? {
            self.lockout.forget_failures(&mut tx, &account).await?;
        }
        account.password_hash = Some(hash);
        self.account_writer
            .end_sessions(&mut tx, &mut account, Revoke::SessionsAndKeys, None)
            .await?;
        let event = self.audit.event("password_reset", Some(&account), source);
        tx.audit(event).await?;
        tx.commit().await?;
        // A new device mark would allow more guesses at the second factor.
        let if_unknown = if account.has_second_factor() {
            IfUnknown::Nothing
        } else {
            IfUnknown::NewMark
        };
        self.devices
            .renew_mark(device, &before, &account, if_unknown);
        Ok(())
    }

    async fn linked_account(&self, conn: &mut Conn, token: &str) -> Result<Account> {
        let ticket = conn
            .ticket::<Terms>(Purpose::Reset, Digest::of(token), self.clock.now())
            .await?
            .ok_or(Error::BadLink)?;
        let account_id = ticket.account.unwrap_or_default();
        let account = conn.account(account_id).await?.ok_or(Error::BadLink)?;
        let now = self.clock.now();
        if !account.is_usable(now) || !are_terms_met(conn, ticket.data, &account, now).await? {
            return Err(Error::BadLink);
        }
        Ok(account)
    }
}

async fn are_terms_met(
    conn: &mut Conn,
    terms: Terms,
    account: &Account,
    now: Timestamp,
) -> Result<bool> {
    match terms {
        Terms::Unchanged(token_version) => Ok(account.token_version == token_version),
        Terms::ByAdmin {
            token_version,
            admin,
        } => {
            let admin = conn.account(admin).await?;
            let admin = admin.filter(|admin| admin.is_usable(now));
            let still_administers = admin.is_some_and(|admin| administers(&admin, account));
            Ok(account.token_version == token_version && still_administers)
        }
    }
}

fn administers(admin: &Account, account: &Account) -> bool {
    match admin.role {
        Role::SuperAdmin => true,
        Role::OrgAdmin => {
            admin.organization == account.organization && account.role < Role::OrgAdmin
        }
        _ => false,
    }
}
