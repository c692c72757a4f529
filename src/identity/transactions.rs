//! Takes the write lock for a caller, and makes sure that they have lost nothing while waiting for it.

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
    /// Takes the write lock, and makes sure that the caller has lost nothing while waiting for it.
    pub async fn begin_as(&self, me: &Me) -> Result<(Tx<'_>, Account)> {
        let mut tx = self.store.write().await?;
        let is_live = match &me.caller().proof {
            Proof::Session(session) => tx
                .session(session.id)
                .await?
                .is_some_and(|session| !session.revoked),
            Proof::Key(key) => tx.key(key.id).await?.is_some_and(|key| !key.revoked),
        };
        let account = tx.account(me.account().id).await?;
        let account = account.filter(|account| {
            is_live && !account.disabled && account.token_version == me.account().token_version
        });
        Ok((tx, account.ok_or(Error::BadCredential)?))
    }

    pub async fn commit_as(
        &self,
        mut tx: Tx<'_>,
        me: &Me,
        action: &str,
        account: &Account,
    ) -> Result<()> {
        tx.audit(self.audit.event(action, Some(account), &me.source))
            .await?;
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

    pub async fn begin_for(&self, admin: &Admin) -> Result<Tx<'_>> {
        self.begin_by(admin.by.as_ref()).await
    }

    /// Without a caller, there is nothing that could have been lost.
    pub async fn begin_by(&self, by: Option<&Me>) -> Result<Tx<'_>> {
        match by {
            Some(me) => Ok(self.begin_as(me).await?.0),
            None => Ok(self.store.write().await?),
        }
    }

    /// Takes the write lock, and the account if it is in the admin's organization and below their rank.
    pub async fn begin_over(&self, admin: &Admin, id: Uuid) -> Result<(Tx<'_>, Account)> {
        let mut tx = self.begin_for(admin).await?;
        let account = tx.account(id).await?.ok_or(Error::NotFound("account"))?;
        admin.require_reach(account.organization)?;
        admin.require_above(account.role)?;
        Ok((tx, account))
    }

    pub async fn commit_for(
        &self,
        mut tx: Tx<'_>,
        admin: &Admin,
        action: &str,
        account: &Account,
    ) -> Result<()> {
        tx.audit(self.audit.admin_event(admin, action, Some(account)))
            .await?;
        Ok(tx.commit().await?)
    }
}
