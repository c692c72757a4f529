//! `doorward user list`.

use serde::Serialize;
use uuid::Uuid;

use super::selection::time_or;
use crate::cli::console::{Format, Outcome, print_json, print_table};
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
    let mut listed = Vec::new();
    for account in identity.accounts.all().await? {
        let state = if account.disabled {
            "disabled"
        } else if account.has_ended(identity.now()) {
            "expired"
        } else if locked.contains(&account.id) {
            "locked"
        } else {
            "active"
        };
        listed.push(Listed::new(account, state));
    }
    if format.json {
        return print_json(&listed);
    }
    let heading = ["USERNAME", "EMAIL", "ROLE", "STATE", "LAST SIGN-IN"];
    let mut rows = vec![heading.map(String::from)];
    rows.extend(listed.into_iter().map(Listed::into_row));
    print_table(&rows);
    Ok(())
}
