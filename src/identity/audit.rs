//! The audit trail: who did what, and when.

use std::sync::Arc;

use super::Result;
use super::actor::{Admin, Me};
use crate::model::{Account, AuditEntry, AuditFilter, Clock, Paged, Paging, Source, Timestamp};
use crate::store::Store;

const SECONDS_PER_DAY: i64 = 86_400;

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
    ) -> AuditEntry {
        let source = match &admin.by {
            Some(me) => me.source.clone(),
            None => Source::default(),
        };
        let actor = admin.account().map(|account| account.username.clone());
        AuditEntry {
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
        let mut conn = self.store.read().await?;
        Ok(conn.audit_trail(filter, paging).await?)
    }

    /// Sign-ins and failures on each of the last `days` days in UTC, oldest first.
    pub async fn sign_ins_by_day(
        &self,
        admin: &Admin,
        days: i64,
    ) -> Result<Vec<(Timestamp, i64, i64)>> {
        let today = self.clock.now().seconds() / SECONDS_PER_DAY;
        let first_day = today + 1 - days;
        let filter = AuditFilter {
            organization: admin.only_organization(),
            since: Some(start_of_day(first_day)),
            ..AuditFilter::default()
        };
        let counts = self.store.read().await?.audit_by_day(filter).await?;

        let mut totals = Vec::new();
        for day in first_day..=today {
            let sign_ins = count_of(&counts, day, "sign_in");
            let failures = count_of(&counts, day, "sign_in_failed");
            totals.push((start_of_day(day), sign_ins, failures));
        }
        Ok(totals)
    }

    /// The latest entries of the audit trail about the caller's own account.
    pub async fn activity(&self, me: &Me, paging: Paging) -> Result<Paged<AuditEntry>> {
        let filter = AuditFilter {
            account: Some(me.account().id),
            ..AuditFilter::default()
        };
        let mut conn = self.store.read().await?;
        Ok(conn.audit_trail(filter, paging).await?)
    }
}

fn start_of_day(day: i64) -> Timestamp {
    Timestamp::from_seconds(day * SECONDS_PER_DAY)
}

fn count_of(counts: &[(i64, String, i64)], day: i64, action: &str) -> i64 {
    counts
        .iter()
        .find(|(row_day, row_action, _)| *row_day == day && row_action == action)
        .map_or(0, |(.., count)| *count)
}
