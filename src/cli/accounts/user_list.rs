//! `doorward user list`.

use std::collections::HashSet;

use futures_util::TryStreamExt;
use serde::Serialize;
use uuid::Uuid;

use super::listing::{Item, Listing};
use super::selection::time_or;
use crate::cli::console::{Format, Outcome};
use crate::identity::Identity;
use crate::model::{Account, Role, Timestamp};

#[derive(Serialize)]
struct Listed {
    id: Uuid,
    username: String,
    email: Option<String>,
    full_name: Option<String>,
    role: Role,
    state: &'static str,
    groups: Vec<String>,
    organization_id: Option<Uuid>,
    confined_to: Option<String>,
    mfa_enabled: bool,
    last_sign_in: Option<Timestamp>,
    created_at: Timestamp,
    expires_at: Option<Timestamp>,
}

impl Listed {
    fn new(account: Account, state: &'static str) -> Self {
        Self {
            mfa_enabled: account.has_second_factor(),
            id: account.id,
            username: account.username,
            email: account.email,
            full_name: account.full_name,
            role: account.role,
            state,
            groups: account.groups,
            organization_id: account.organization,
            confined_to: account.confined_to,
            last_sign_in: account.last_sign_in,
            created_at: account.created_at,
            expires_at: account.expires_at,
        }
    }
}

impl Item<5> for Listed {
    const HEADING: [&'static str; 5] = ["USERNAME", "EMAIL", "ROLE", "STATE", "LAST SIGN-IN"];

    fn into_row(self) -> [String; 5] {
        [
            self.username,
            self.email.unwrap_or("-".into()),
            self.role.to_string(),
            self.state.into(),
            time_or(self.last_sign_in, "never"),
        ]
    }
}

pub(super) async fn list(identity: &Identity, format: Format) -> Outcome {
    let locked = identity.lockout.locked_accounts().await?;
    let locked: HashSet<Uuid> = locked.into_iter().collect();
    let mut listing = Listing::new(format, Listed::HEADING);
    let mut accounts = identity.accounts.all();
    while let Some(account) = accounts.try_next().await? {
        let state = if account.disabled {
            "disabled"
        } else if account.has_ended(identity.now()) {
            "expired"
        } else if locked.contains(&account.id) {
            "locked"
        } else {
            "active"
        };
        listing.push(Listed::new(account, state))?;
    }
    listing.finish()
}
