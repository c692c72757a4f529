//! The audit trail: who did what, and when.

use std::sync::Arc;

use super::Result;
use super::actor::{Admin, Me};
use crate::model::{Account, AuditEntry, AuditFilter, Clock, Paged, Paging, Source, Timestamp};
use crate::store::Store;

/// Writes and reads the audit trail.
pub(crate) struct Audit {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
}

impl Audit {
    pub(in crate::identity) fn event(
        &self,
        action: &str,
        account: Option<&Account>,
        source: &Source,
    ) -> AuditEntry {
        AuditEntry::new(self.clock.now(), action, account, source)
    }

    pub(in crate::identity) fn admin_event(
        &self,
        admin: &Admin,
        action: &str,
        account: Option<&Account>,
    ) -> crate::model::AuditEntry {
        let source = admin
            .by
            .as_ref()
            .map(|me| me.source.clone())
            .unwrap_or_default();
        let actor = admin.account().map(|account| account.username.clone());
        crate::model::AuditEntry {
            actor,
            ..self.event(action, account, &source)
        }
    }

    pub async fn trail(
        &self,
        admin: &Admin,
        filter: AuditFilter,
        paging: Paging,
    ) -> Result<Paged<AuditEntry>> {
        let filter = AuditFilter {
            organization: admin.only_organization().or(filter.organization),
            ..filter
        };
        Ok(self.store.read().await?.audit_trail(filter, paging).await?)
    }

    /// Sign-ins and failures on each of the last `days` days in UTC, oldest first.
    pub async fn sign_ins_by_day(
        &self,
        admin: &Admin,
        days: i64,
    ) -> Result<Vec<(Timestamp, i64, i64)>> {
        let (first, start) = (self.clock.now().seconds() / 86_400 + 1 - days, |day| {
            Timestamp::from_seconds(day * 86_400)
        });
        let filter = AuditFilter {
            organization: admin.only_organization(),
            since: Some(start(first)),
            ..AuditFilter::default()
        };
        let counts = self.store.read().await?.audit_by_day(filter).await?;
        let count = |day, wanted: &str| {
            counts
                .iter()
                .find(|(on, action, _)| *on == day && action == wanted)
                .map_or(0, |(.., count)| *count)
        };
        Ok((first..first + days)
            .map(|day| {
                (
                    start(day),
                    count(day, "sign_in"),
                    count(day, "sign_in_failed"),
                )
            })
            .collect())
    }

    /// The latest entries of the audit trail about the caller's own account.
    pub async fn activity(&self, me: &Me, paging: Paging) -> Result<Paged<AuditEntry>> {
        Ok(self
            .store
            .read()
            .await?
            .audit_trail(
                AuditFilter {
                    account: Some(me.account().id),
                    ..AuditFilter::default()
                },
                paging,
            )
            .await?)
    }
}
