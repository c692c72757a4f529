//! Searching the audit log.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::api::catalogue::Catalogue;
use crate::api::guards::Administrator;
use crate::api::wire::{Answer, Number, Page, PageQuery, Text, page, text};
use crate::gate::Call;
use crate::model::{self, AuditFilter, Timestamp};

pub(in crate::api) fn add_routes(api: &mut Catalogue) {
    api.add(
        "GET /audit-log/",
        "What happened, newest first; an org_admin sees their organization's part",
        &[],
        search,
    );
}

#[derive(Deserialize, JsonSchema)]
struct Search {
    page: Option<Number<1, 1_000_000>>,
    per_page: Option<Number<1, 200>>,
    action: Option<Text<1, 100>>,
    user_id: Option<Uuid>,
    username: Option<Text<1, 100>>,
    organization_id: Option<Uuid>,
    app: Option<Text<1, 64>>,
    since: Option<Timestamp>,
    until: Option<Timestamp>,
}

#[derive(Serialize, JsonSchema)]
struct AuditEntry {
    id: i64,
    at: Timestamp,
    action: String,
    /// The administrator who did it to this account.
    actor: Option<String>,
    user_id: Option<Uuid>,
    username: Option<String>,
    organization_id: Option<Uuid>,
    app: Option<String>,
    ip_address: Option<String>,
    detail: Option<String>,
}

impl From<model::AuditEntry> for AuditEntry {
    fn from(entry: model::AuditEntry) -> Self {
        Self {
            id: entry.id,
            at: entry.at,
            action: entry.action,
            actor: entry.actor,
            user_id: entry.account,
            username: entry.username,
            organization_id: entry.organization,
            app: entry.app,
            ip_address: entry.address,
            detail: entry.detail,
        }
    }
}

async fn search(
    call: Call,
    Administrator(admin): Administrator,
    query: Search,
) -> Answer<Page<AuditEntry>> {
    let paging = PageQuery {
        page: query.page,
        per_page: query.per_page,
    }
    .paging();
    let filter = AuditFilter {
        action: text(query.action),
        account: query.user_id,
        username: text(query.username),
        organization: query.organization_id,
        app: text(query.app),
        since: query.since,
        until: query.until,
    };
    let entries = call.identity().audit.trail(&admin, filter, paging).await?;
    page(entries, AuditEntry::from)
}
