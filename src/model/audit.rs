//! Entries of the audit trail.

use uuid::Uuid;

use super::{Account, Source, Timestamp};

/// Names are copied in, so that an entry still reads after its account is renamed or deleted.
#[derive(Clone, Debug, Default)]
pub(crate) struct AuditEntry {
    /// Given by the store, in order of time.
    pub id: i64,
    pub at: Timestamp,
    pub action: String,
    /// Who acted on someone else's account.
    pub actor: Option<String>,
    pub account: Option<Uuid>,
    pub username: Option<String>,
    pub organization: Option<Uuid>,
    pub app: Option<String>,
    pub address: Option<String>,
    pub detail: Option<String>,
}

impl AuditEntry {
    pub fn new(at: Timestamp, action: &str, account: Option<&Account>, source: &Source) -> Self {
        Self {
            at,
            action: action.to_owned(),
            account: account.map(|account| account.id),
            username: account.map(|account| account.username.clone()),
            organization: account.and_then(|account| account.organization),
            app: Some(source.app.clone()).filter(|app| !app.is_empty()),
            address: source.address.map(|address| address.to_string()),
            ..Self::default()
        }
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self {
            detail: Some(detail.into()),
            ..self
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct AuditFilter {
    pub action: Option<String>,
    pub account: Option<Uuid>,
    pub username: Option<String>,
    pub organization: Option<Uuid>,
    pub app: Option<String>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}
