//! An account as the API's replies show it.

use schemars::JsonSchema;
use serde::Serialize;
use uuid::Uuid;

use crate::model::{Account, Role, Timestamp};

#[derive(Serialize, JsonSchema)]
pub(super) struct User {
    id: Uuid,
    email: Option<String>,
    username: String,
    full_name: Option<String>,
    role: Role,
    organization_id: Option<Uuid>,
    language: String,
    groups: Vec<String>,
    confined_to: Option<String>,
    expires_at: Option<Timestamp>,
    is_active: bool,
    is_verified: bool,
    mfa_enabled: bool,
    /// This and the next two are filled in for the caller's own account only.
    is_superuser: bool,
    is_org_admin: bool,
    permissions: &'static [String],
    last_login: Option<Timestamp>,
    created_at: Timestamp,
    updated_at: Timestamp,
}

impl User {
    pub fn new(account: Account) -> Self {
        Self {
            mfa_enabled: account.has_second_factor(),
            id: account.id,
            email: account.email,
            username: account.username,
            full_name: account.full_name,
            role: account.role,
            organization_id: account.organization,
            language: account.language,
            groups: account.groups,
            confined_to: account.confined_to,
            expires_at: account.expires_at,
            is_active: !account.disabled,
            is_verified: account.email_verified,
            is_superuser: false,
            is_org_admin: false,
            permissions: &[],
            last_login: account.last_sign_in,
            created_at: account.created_at,
            updated_at: account.updated_at,
        }
    }

    /// For the caller's own account.
    pub fn with_rights(account: Account) -> Self {
        let role = account.role;
        Self {
            is_superuser: role == Role::SuperAdmin,
            is_org_admin: role >= Role::OrgAdmin,
            permissions: role.permissions(),
            ..Self::new(account)
        }
    }
}
