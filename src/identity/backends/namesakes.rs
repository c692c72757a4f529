//! Users of a backend who have the name of an account: finding them, and linking them to it.

use uuid::Uuid;

use super::backend::Backend;
use super::registry::Backends;
use crate::identity::{Admin, Error, Result, names};
use crate::model::{AuditEntry, Source};

impl Backends {
    /// Gives the account the backend's user of its name, and returns that user's name.
    pub async fn link(&self, admin: &Admin, backend: &Backend, id: Uuid) -> Result<String> {
        admin.require_super()?;
        let _guard = backend.row_lock.lock().await;
        backend.check().await?;
        let account = self.store.read().await?.account(id).await?;
        let account = account.ok_or(Error::NotFound("account"))?;
        let row = self.link_namesake(backend, &account).await?;
        backend.forget_credential(id);

        let source = Source {
            app: backend.app.clone(),
            ..Source::default()
        };
        let event = AuditEntry::new(
            self.clock.now(),
            "backend_user_linked",
            Some(&account),
            &source,
        );
        let actor = admin.account().map(|account| account.username.clone());
        let entry = AuditEntry {
            actor,
            ..event.detail(&row.name)
        };
        let mut tx = self.store.write().await?;
        tx.audit(entry).await?;
        tx.commit().await?;
        Ok(row.name)
    }

    /// Whether some backend has a user of this name, other than that of the account `own`. Ask
    /// before taking the write lock. An unreachable store is skipped: a namesake's row is refused
    /// at its first use anyway.
    pub(in crate::identity) async fn has_name(
        &self,
        name: &str,
        own: Option<Uuid>,
    ) -> Result<bool> {
        // Look for the name as it would be stored. An invalid name is refused later.
        let Ok(name) = names::username(name) else {
            return Ok(false);
        };
        for backend in self.served() {
            if backend.check().await.is_err() {
                continue;
            }
            let Ok(Some(row)) = backend.call(backend.users.row_named(&name)).await else {
                continue;
            };
            let mut conn = self.store.read().await?;
            let link = conn
                .backend_link_of_row(backend.store_name(), &row.id)
                .await?;
            if link.is_none_or(|link| Some(link.written.account) != own) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
