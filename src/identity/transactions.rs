//! Write transactions on a caller's behalf: their credential is checked again under the write lock,
//! and the change is audited at commit.

use std::sync::Arc;

use uuid::Uuid;

use super::actor::{Admin, Me};
use super::audit::Audit;
use super::sign_in::devices::{Devices, IfUnknown};
use super::{Error, Result};
use crate::model::{Account, Proof};
use crate::store::{Store, Tx};

/// Begins and commits a change on a caller's behalf.
pub(crate) struct Transactions {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) devices: Arc<Devices>,
}

impl Transactions {
    /// Takes the write lock, and checks that the caller's credential was not revoked during the
    /// wait. Returns their account as it is now.
    pub async fn begin_as_self(&self, me: &Me) -> Result<(Tx<'_>, Account)> {
        let mut tx = self.store.write().await?;
        let is_live = is_unrevoked(&mut tx, &me.caller().proof).await?;
        let Some(account) = tx.account(me.account().id).await? else {
            return Err(Error::BadCredential);
        };
        if !is_live || account.disabled || account.token_version != me.account().token_version {
            return Err(Error::BadCredential);
        }
        Ok((tx, account))
    }

    /// Audits and commits a change to the caller's own account, and renews their device's mark.
    pub async fn commit_as(
        &self,
        mut tx: Tx<'_>,
        me: &Me,
        action: &str,
        account: &Account,
    ) -> Result<()> {
        let event = self.audit.event(action, Some(account), &me.source);
        tx.audit(event).await?;
        tx.commit().await?;
        let chose_password = account.password_hash != me.account().password_hash;
        let if_unknown = if chose_password {
            IfUnknown::NewMark
        } else {
            IfUnknown::Nothing
        };
        self.devices
            .renew_mark(&me.device, me.account(), account, if_unknown);
        Ok(())
    }

    pub async fn begin_as_admin(&self, admin: &Admin) -> Result<Tx<'_>> {
        self.begin_as_caller(admin.by.as_ref()).await
    }

    /// Like [`Self::begin_as_self`]. Without a caller, there is no credential to check.
    pub async fn begin_as_caller(&self, by: Option<&Me>) -> Result<Tx<'_>> {
        let Some(me) = by else {
            return Ok(self.store.write().await?);
        };
        let (tx, _) = self.begin_as_self(me).await?;
        Ok(tx)
    }

    /// Takes the write lock, and the account if it is in the admin's organization and below their
    /// rank.
    pub async fn begin_on_account(&self, admin: &Admin, id: Uuid) -> Result<(Tx<'_>, Account)> {
        let mut tx = self.begin_as_admin(admin).await?;
        let account = tx.account(id).await?.ok_or(Error::NotFound("account"))?;
        admin.require_reach(account.organization)?;
        admin.require_above(account.role)?;
        Ok((tx, account))
    }

    /// Audits and commits an admin's change to `account`.
    pub async fn commit_for(
        &self,
        mut tx: Tx<'_>,
        admin: &Admin,
        action: &str,
        account: &Account,
    ) -> Result<()> {
        let event = self.audit.admin_event(admin, action, Some(account));
        tx.audit(event).await?;
        Ok(tx.commit().await?)
    }
}

async fn is_unrevoked(tx: &mut Tx<'_>, proof: &Proof) -> Result<bool> {
    match proof {
        Proof::Session(session) => {
            let stored = tx.session(session.id).await?;
            Ok(stored.is_some_and(|session| !session.revoked))
        }
        Proof::Key(key) => {
            let stored = tx.key(key.id).await?;
            Ok(stored.is_some_and(|key| !key.revoked))
        }
    }
}
