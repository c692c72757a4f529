//! An account as an app's own user store knows it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Account, Role, Timestamp};

/// All that a backend is told of an account.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BackendUser {
    pub account: Uuid,
    pub username: String,
    /// Only an address that was verified, or set by an admin.
    pub email: Option<String>,
    pub full_name: Option<String>,
    pub role: Role,
    pub organization: Option<Uuid>,
    pub active: bool,
}

impl BackendUser {
    pub fn of(account: &Account) -> Self {
        Self {
            account: account.id,
            username: account.username.clone(),
            email: if account.email_verified {
                account.email.clone()
            } else {
                None
            },
            full_name: account.full_name.clone(),
            role: account.role,
            organization: account.organization,
            active: !account.disabled && account.organization.is_some(),
        }
    }
}

/// Ties an account to its row in a backend's store.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct BackendLink {
    pub row_id: String,
    /// Distinguishes the row from a later one that was given the same id.
    pub row_name: String,
    /// The account as it was last written to the row.
    pub written: BackendUser,
    /// The account's `token_version` and `updated_at` at that time. `None` once the account is
    /// deleted.
    pub revision: Option<(i64, Timestamp)>,
}

impl BackendLink {
    /// Stands for the account's version in a link that came from a backup.
    pub const RESTORED: i64 = -2;

    pub fn is_restored(&self) -> bool {
        self.revision
            .is_some_and(|(version, _)| version == Self::RESTORED)
    }

    /// For a row that agrees with the account as it is now.
    pub fn new(account: &Account, row_id: &str, row_name: &str) -> Self {
        Self {
            row_id: row_id.to_owned(),
            row_name: row_name.to_owned(),
            written: BackendUser::of(account),
            revision: Some(account.revision()),
        }
    }
}

impl Account {
    /// Differs after each change that a backend could care about.
    pub fn revision(&self) -> (i64, Timestamp) {
        (self.token_version, self.updated_at)
    }
}
