//! What an import takes in, and the operator's choices about it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use uuid::Uuid;

use crate::config::AppConfig;
use crate::identity::accounts::writer::NewAccount;
use crate::identity::backends::StoreName;
use crate::model::{Organization, Secret};

/// One account, as its old product had it.
pub(crate) struct ImportedAccount {
    /// Where the source has it, like `line 3`.
    pub location: String,
    pub account: NewAccount,
    pub id: Option<Uuid>,
    /// The id of its row, where the source can also be a backend.
    pub row_id: Option<String>,
    pub email_verified: bool,
    pub language: Option<String>,
    pub disabled: bool,
    /// It holds the one password of an app, and has no name of its own.
    pub shared: bool,
    pub password_hash: Option<Secret>,
    /// Where the source has the password itself. It is hashed, and need not meet the rule.
    pub plain_password: Option<Secret>,
    /// In base32.
    pub totp_secret: Option<Secret>,
    pub totp_step: i64,
    pub backup_hashes: Vec<String>,
}

/// What a source holds.
#[derive(Default)]
pub(crate) struct Import {
    pub accounts: Vec<ImportedAccount>,
    /// The source, where it can also be a backend.
    pub store: Option<StoreName>,
    pub organizations: Vec<Organization>,
    /// Entries that cannot be taken, each with its location and the reason.
    pub problems: Vec<String>,
    /// What the operator should know.
    pub notes: Vec<String>,
    /// One line for each account that is imported or skipped.
    pub lines: Vec<String>,
    pub taken: usize,
    pub progress: Arc<Progress>,
}

/// How many entries have been through each of an import's two steps, for another thread to show.
#[derive(Default)]
pub(crate) struct Progress {
    pub checked: AtomicUsize,
    pub written: AtomicUsize,
}

/// The operator's choices for one import.
pub(crate) struct ImportPlan<'a> {
    pub dry_run: bool,
    pub skip_bad: bool,
    pub admin: Option<&'a str>,
    /// Whose shared password it is, and whose organization the accounts join.
    pub app: &'a AppConfig,
    /// Whether accounts that are no admins are confined to that app.
    pub confine: bool,
}

impl ImportedAccount {
    pub fn new(location: String, username: &str, password_hash: Option<&str>) -> Self {
        Self {
            location,
            account: NewAccount::new(username, None),
            id: None,
            row_id: None,
            email_verified: true,
            language: None,
            disabled: false,
            shared: false,
            password_hash: password_hash.map(Secret::from),
            plain_password: None,
            totp_secret: None,
            totp_step: 0,
            backup_hashes: Vec::new(),
        }
    }
}
