//! The addresses under a wildcard host to which a person has agreed to be signed in.
//!
//! Someone else may control such an address, and would otherwise learn who any visitor is.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::identity::transactions::Transactions;
use crate::identity::{Me, Result};
use crate::model::{Account, Clock, DAY, Digest, Origin, Timestamp};
use crate::store::{Conn, Purpose, Store, Ticket};

/// An address can change hands, so the person is asked again after this.
const LIFETIME: Duration = DAY.saturating_mul(90);

/// For each account. The oldest gives way.
const MAX_APPROVALS: usize = 100;

#[derive(Serialize, Deserialize)]
struct Approval {
    app: String,
    origin: String,
    /// Whatever ends all of the account's sessions ends its approvals too.
    token_version: i64,
    expires_at: i64,
}

/// Keeps each account's approvals in one ticket.
pub(crate) struct HostApprovals {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) transactions: Arc<Transactions>,
}

impl HostApprovals {
    /// The origins of this app that the caller has approved, oldest first.
    pub async fn origins(&self, me: &Me, app: &str) -> Result<Vec<Origin>> {
        let mut conn = self.store.read().await?;
        let approvals = self.live(&mut conn, me.account()).await?;
        let of_app = approvals.iter().filter(|approval| approval.app == app);
        let origins = of_app.filter_map(|approval| approval.origin.parse().ok());
        Ok(origins.collect())
    }

    pub async fn approve(&self, me: &Me, app: &str, origin: &Origin) -> Result<()> {
        let origin = origin.to_string();
        let expires_at = self.clock.now() + LIFETIME;
        let (mut tx, account) = self.transactions.begin_as_self(me).await?;
        let mut approvals = self.live(&mut tx, &account).await?;
        approvals.retain(|approval| approval.app != app || approval.origin != origin);
        approvals.push(Approval {
            app: app.into(),
            origin,
            token_version: account.token_version,
            expires_at: expires_at.0,
        });
        let excess = approvals.len().saturating_sub(MAX_APPROVALS);
        approvals.drain(..excess);

        let ticket = Ticket {
            account: Some(account.id),
            data: approvals,
            expires_at,
        };
        tx.save_ticket(Purpose::ApprovedHosts, key(&account), &ticket)
            .await?;
        Ok(tx.commit().await?)
    }

    async fn live(&self, conn: &mut Conn, account: &Account) -> Result<Vec<Approval>> {
        let now = self.clock.now();
        let ticket = conn
            .ticket::<Vec<Approval>>(Purpose::ApprovedHosts, key(account), now)
            .await?;
        let mut approvals = ticket.map(|ticket| ticket.data).unwrap_or_default();
        approvals.retain(|approval| {
            approval.token_version == account.token_version && now < Timestamp(approval.expires_at)
        });
        Ok(approvals)
    }
}

/// The prefix is not UTF-8, so no token that a client sends can have this digest.
fn key(account: &Account) -> Digest {
    Digest::of([&[0xFF], account.id.as_bytes().as_slice()].concat())
}
