//! Recognizes accounts that exist here or once did, so that a repeated import brings back nothing
//! that was deleted, under any name.

use uuid::Uuid;

use super::source::ImportedAccount;
use crate::config::AppConfig;
use crate::identity::Result;
use crate::identity::backends::StoreName;
use crate::model::{AuditFilter, Digest, Paging};
use crate::store::Tx;

/// Why the account is not imported, or `None` if it is new here.
pub(super) async fn skip_reason(
    tx: &mut Tx<'_>,
    new: &ImportedAccount,
    store: Option<&StoreName>,
    app: &AppConfig,
) -> Result<Option<&'static str>> {
    let name = &new.account.username;
    if !new.shared && (tx.account_named(name).await?.is_some() || tx.is_former_name(name).await?) {
        return Ok(Some("an account has or had this name"));
    }
    let mut is_known = false;
    for key in source_keys(new, store, app) {
        is_known |= tx.is_former_name(&key).await?;
    }

    // No keys are recorded for an account that an earlier release imported, or that was made
    // here. The remaining checks look for the traces of such accounts.
    if new.shared {
        is_known |= tx.shared_account(&app.name).await?.is_some()
            || tx.is_former_name(app.shared_account_name()).await?;
        return Ok(is_known.then_some("the app has or had a shared password"));
    }
    if let (Some(store), Some(row_id)) = (store, &new.row_id) {
        let link = tx.backend_link_of_row(store.as_str(), row_id).await?;
        is_known |= link.is_some();
    }
    if let Some(id) = new.id {
        is_known |= tx.account(id).await?.is_some();
        is_known |= was_deleted(tx, id).await?;
    }
    Ok(is_known.then_some("its id belongs to an account that is or was here under another name"))
}

/// What the source knows the account by, besides its name. These keys are kept among the former
/// names, which outlive an account. The tab sets them apart from every username.
pub(super) fn source_keys(
    new: &ImportedAccount,
    store: Option<&StoreName>,
    app: &AppConfig,
) -> Vec<String> {
    let id = new.id.map(|id| format!("id {id}"));
    let row = store
        .zip(new.row_id.as_ref())
        .map(|(store, row_id)| format!("row {row_id} of {}", store.as_str()));
    let shared = new.shared.then(|| format!("password of {}", app.name));
    [id, row, shared]
        .into_iter()
        .flatten()
        .map(|key| format!("imported\t{}", Digest::of(key).to_hex()))
        .collect()
}

async fn was_deleted(tx: &mut Tx<'_>, id: Uuid) -> Result<bool> {
    let filter = AuditFilter {
        account: Some(id),
        action: Some("account_deleted".into()),
        ..AuditFilter::default()
    };
    let deletions = tx.audit_trail(filter, Paging { page: 1, size: 1 }).await?;
    Ok(deletions.total > 0)
}
