//! What Doorward needs of a product's own user store. Each dialect that has a backend implements
//! it.

use std::path::Path;
use std::time::Duration;

use async_trait::async_trait;
use serde_json::Value;

use crate::model::{BackendLink, BackendUser, Organization, Role, Secret, Timestamp};

/// How long a backend accepts a credential that Doorward made.
pub(crate) const CREDENTIAL_LIFE: Duration = Duration::from_secs(300);

pub(crate) type BackendResult<T> = Result<T, BackendError>;

/// Reads and writes rows as it is told. Which rows may be touched, and when, is decided in
/// `Backends`.
///
/// No method writes anything to a store whose shape it does not know, deletes a row, or touches a
/// password hash.
#[async_trait]
pub(crate) trait UserStore: Send + Sync {
    fn name(&self) -> &StoreName;

    /// Whether the store answers, has the expected shape, and is set up. It comes before each group
    /// of other calls.
    async fn check(&self) -> BackendResult<()>;

    /// The linked row, unless it is gone or its id has passed to another user.
    async fn linked_row(&self, link: &BackendLink) -> BackendResult<Option<BackendRow>>;

    /// A row that is the account's without a link, because it carries the account's own id.
    async fn row_with_id_of(&self, _user: &BackendUser) -> BackendResult<Option<BackendRow>> {
        Ok(None)
    }

    /// A row that goes by this name or address, in any case.
    async fn row_named(&self, name: &str) -> BackendResult<Option<BackendRow>>;

    /// Adds a row that has no password that works.
    async fn insert(&self, user: &BackendUser, now: Timestamp) -> BackendResult<BackendRow>;

    /// Writes each field in which `change.to` differs from `change.from`, and no other. Returns the
    /// row as it is then.
    async fn update(&self, row: &BackendRow, change: &UserChange<'_>) -> BackendResult<BackendRow>;

    /// A credential that the backend accepts for this row, for [`CREDENTIAL_LIFE`] at most and four
    /// minutes at least.
    async fn credential(
        &self,
        row: &BackendRow,
        request: &CredentialRequest<'_>,
    ) -> BackendResult<Secret>;

    /// `None` for a product that has no organizations. A product that has them is given users with
    /// its own ids for them.
    async fn organizations(&self) -> BackendResult<Option<Vec<Organization>>> {
        Ok(None)
    }

    /// Adds the organization, or updates the one of that id.
    async fn save_organization(&self, _organization: &Organization) -> BackendResult<()> {
        Ok(())
    }
}

/// A user in a backend's store.
#[derive(Clone, Debug)]
pub(crate) struct BackendRow {
    pub id: String,
    pub name: String,
    /// The role of ours that its role stands for, where the product has roles.
    pub role: Option<Role>,
    pub active: bool,
    /// Whatever else the dialect read, and needs for a credential.
    pub details: Value,
}

/// A change to write to a row.
pub(crate) struct UserChange<'a> {
    pub from: &'a BackendUser,
    pub to: &'a BackendUser,
    pub now: Timestamp,
    /// As in [`CredentialRequest::seed`].
    pub seed: &'a Secret,
}

/// What a credential is made from, besides the row.
pub(crate) struct CredentialRequest<'a> {
    pub user: &'a BackendUser,
    pub now: Timestamp,
    /// Belongs to this account and store, and is the same on every node. Opaque tokens are derived
    /// from it.
    pub seed: &'a Secret,
}

/// The texts name the cause for the operator, and hold no secret. Callers are told only the kind.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum BackendError {
    #[error("its user store cannot be reached or written: {0}")]
    Down(String),
    #[error(
        "its user store has a shape that Doorward does not know, so nothing is written there: {0}"
    )]
    UnknownShape(String),
    #[error("its user store is empty, and awaits the app's own setup")]
    AwaitsSetup,
    /// The store is sound, but cannot take this one account.
    #[error("{0}")]
    Refused(&'static str),
}

impl BackendError {
    pub fn for_caller(&self) -> &'static str {
        match self {
            Self::Down(_) => {
                "The app's own user store is not answering. Doorward's log has the cause."
            }
            Self::UnknownShape(_) => {
                "The app's own user store has a shape that Doorward does not know. \
                 Doorward's log has the cause."
            }
            Self::AwaitsSetup => "The app has not been set up yet. Finish its own setup first.",
            Self::Refused(why) => why,
        }
    }
}

/// Identifies a store, for `import` and `backend` alike. It holds no password.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StoreName {
    product: &'static str,
    text: String,
}

impl StoreName {
    pub fn of_file(product: &'static str, file: &Path) -> Self {
        let file = std::path::absolute(file).unwrap_or_else(|_| file.to_owned());
        // The file itself may not exist before the product's setup.
        let folder = file.parent().and_then(|folder| folder.canonicalize().ok());
        let resolved = folder
            .zip(file.file_name())
            .map(|(folder, name)| folder.join(name));
        Self::at(product, &resolved.unwrap_or(file).to_string_lossy())
    }

    pub fn of_url(product: &'static str, url: &url::Url) -> Self {
        let host = url.host_str().unwrap_or_default();
        let port = match url.port() {
            Some(port) => format!(":{port}"),
            None => String::new(),
        };
        Self::at(product, &format!("{host}{port}{}", url.path()))
    }

    pub fn product(&self) -> &'static str {
        self.product
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    fn at(product: &'static str, location: &str) -> Self {
        Self {
            product,
            text: format!("{product} {location}"),
        }
    }
}
