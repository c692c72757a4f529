//! Which row is an account's, and what is written to it. Only rows that Doorward imported, made or
//! was told to link are ever changed.

use uuid::Uuid;

use super::backend::Backend;
use super::registry::Backends;
use super::user_store::{BackendRow, UserChange};
use crate::identity::{Error, Result};
use crate::model::{Account, BackendLink, BackendUser, Role};

const NAMESAKE: Error = Error::Forbidden(
    "The app has a user of your name or address already. \
     An administrator can link that user to your account, on your \
     page under Admin or with `doorward user link`.",
);

/// The caller of each of these methods holds the backend's `row_lock`.
impl Backends {
    /// The account as it is now, and its row, which is made or brought up to date if need be.
    pub(super) async fn current_row(
        &self,
        backend: &Backend,
        id: Uuid,
    ) -> Result<(Account, BackendRow)> {
        let (link, account) = self.link_and_account(backend, id).await?;
        let account = account
            .filter(|account| !account.disabled)
            .ok_or(Error::BadCredential)?;
        let linked_row = match &link {
            Some(link) => backend.call(backend.users.linked_row(link)).await?,
            None => None,
        };
        let row = match link.zip(linked_row) {
            Some((link, row)) => {
                self.update_linked_row(backend, &link, row, Some(&account))
                    .await?
            }
            None => self.first_row(backend, &account).await?,
        };
        if let Some(organization) = account.organization {
            self.find_organization(backend, organization).await?;
        }
        Ok((account, row))
    }

    /// Writes a change or deletion of the account to its row. It never creates a row.
    pub(super) async fn push_change(&self, backend: &Backend, id: Uuid) -> Result<()> {
        let (link, account) = self.link_and_account(backend, id).await?;
        let Some(link) = link else {
            return Ok(());
        };
        let Some(row) = backend.call(backend.users.linked_row(&link)).await? else {
            return self.delete_link(backend, id).await;
        };
        self.update_linked_row(backend, &link, row, account.as_ref())
            .await?;
        Ok(())
    }

    /// Links the account to the row that has its name. From then on the row follows the account, in
    /// its role too.
    pub(super) async fn link_namesake(
        &self,
        backend: &Backend,
        account: &Account,
    ) -> Result<BackendRow> {
        let user = BackendUser::of(account);
        let row = self
            .namesake(backend, &user)
            .await?
            .ok_or(Error::NotFound("user of that name in the app"))?;
        if self.belongs_to_another(backend, &row, account).await? {
            return Err(Error::Conflict(
                "The app's user of that name belongs to another account.",
            ));
        }
        let written = as_found(&row, user);
        self.update_row(backend, None, &written, row, Some(account))
            .await
    }

    async fn belongs_to_another(
        &self,
        backend: &Backend,
        row: &BackendRow,
        account: &Account,
    ) -> Result<bool> {
        let mut conn = self.store.read().await?;
        let link = conn
            .backend_link_of_row(backend.store_name(), &row.id)
            .await?;
        let Some(link) = link else {
            return Ok(false);
        };
        if link.written.account == account.id {
            return Ok(false);
        }
        let owner = conn.account(link.written.account).await?;
        Ok(owner.is_some())
    }

    /// For an account without a linked row: adopts the row that carries its id, or inserts a row.
    async fn first_row(&self, backend: &Backend, account: &Account) -> Result<BackendRow> {
        let user = BackendUser::of(account);
        if let Some(row) = backend.call(backend.users.row_with_id_of(&user)).await? {
            let written = BackendUser {
                role: role_of(&row, account),
                ..user
            };
            return self
                .update_row(backend, None, &written, row, Some(account))
                .await;
        }
        if self.namesake(backend, &user).await?.is_some() {
            return Err(NAMESAKE);
        }
        let user = self.with_backend_organization(backend, &user).await?;
        let row = backend
            .call(backend.users.insert(&user, self.clock.now()))
            .await?;
        let link = BackendLink::new(account, &row.id, &row.name);
        self.save_link(backend, &link).await?;
        Ok(row)
    }

    async fn update_linked_row(
        &self,
        backend: &Backend,
        link: &BackendLink,
        row: BackendRow,
        account: Option<&Account>,
    ) -> Result<BackendRow> {
        let mut written = link.written.clone();
        // The row may hold changes that are newer than the restored backup.
        if link.is_restored() {
            written = as_found(&row, written);
            if let Some(account) = account {
                written.role = role_of(&row, account);
            }
        }
        self.update_row(backend, Some(link), &written, row, account)
            .await
    }

    /// Writes what has changed since `written`, and records that. `account` is `None` if it was
    /// deleted.
    async fn update_row(
        &self,
        backend: &Backend,
        recorded: Option<&BackendLink>,
        written: &BackendUser,
        mut row: BackendRow,
        account: Option<&Account>,
    ) -> Result<BackendRow> {
        let wanted = match account {
            Some(account) => BackendUser::of(account),
            None => BackendUser {
                active: false,
                ..written.clone()
            },
        };
        if wanted != *written {
            let seed = self.seed(backend, wanted.account);
            let is_moved = wanted.organization != written.organization;
            let to = if is_moved {
                self.with_backend_organization(backend, &wanted).await?
            } else {
                wanted.clone()
            };
            let change = UserChange {
                from: written,
                to: &to,
                now: self.clock.now(),
                seed: &seed,
            };
            row = backend.call(backend.users.update(&row, &change)).await?;
        }
        let link = BackendLink {
            row_id: row.id.clone(),
            row_name: row.name.clone(),
            written: wanted,
            revision: account.map(Account::revision),
        };
        if recorded != Some(&link) {
            self.save_link(backend, &link).await?;
        }
        Ok(row)
    }

    async fn namesake(&self, backend: &Backend, user: &BackendUser) -> Result<Option<BackendRow>> {
        for name in std::iter::once(&user.username).chain(&user.email) {
            if let Some(row) = backend.call(backend.users.row_named(name)).await? {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    /// The link is read first, so that the account is never older than what the link says of it.
    async fn link_and_account(
        &self,
        backend: &Backend,
        id: Uuid,
    ) -> Result<(Option<BackendLink>, Option<Account>)> {
        let mut conn = self.store.read().await?;
        let link = conn.backend_link(backend.store_name(), id).await?;
        let account = conn.account(id).await?;
        Ok((link, account))
    }

    async fn delete_link(&self, backend: &Backend, account: Uuid) -> Result<()> {
        let mut tx = self.store.write().await?;
        tx.delete_backend_link(backend.store_name(), account)
            .await?;
        Ok(tx.commit_without_waiting().await?)
    }

    async fn save_link(&self, backend: &Backend, link: &BackendLink) -> Result<()> {
        let mut tx = self.store.write().await?;
        tx.save_backend_link(backend.store_name(), link).await?;
        Ok(tx.commit_without_waiting().await?)
    }
}

/// The user with the row's role and state, and in no organization, so that all of these are written
/// where they differ.
fn as_found(row: &BackendRow, user: BackendUser) -> BackendUser {
    BackendUser {
        role: row.role.unwrap_or(user.role),
        active: row.active,
        organization: None,
        ..user
    }
}

/// The role to compare with, where no link records what was written. An import makes an `org_admin`
/// of a `super_admin`, and that cap is no change of role.
fn role_of(row: &BackendRow, account: &Account) -> Role {
    match row.role {
        Some(Role::SuperAdmin) if account.role == Role::OrgAdmin => account.role,
        role => role.unwrap_or(account.role),
    }
}
