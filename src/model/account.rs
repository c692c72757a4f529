//! Accounts, their organizations and passkeys, and the rule for new passwords.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use super::{Role, Secret, Timestamp, composed_password};

/// The organization that always exists. Apps and accounts belong to it unless told otherwise.
pub(crate) const FIRST_ORGANIZATION: Uuid = uuid::uuid!("00000000-0000-4000-8000-000000000001");

#[derive(Clone, Debug)]
pub(crate) struct Account {
    pub id: Uuid,
    pub username: String,
    pub email: Option<String>,
    /// Whether the address was proved by mail or set by an admin. Upstreams see it only then.
    pub email_verified: bool,
    pub full_name: Option<String>,
    pub language: String,
    pub role: Role,
    pub organization: Option<Uuid>,
    pub groups: Vec<String>,
    /// The only app that this account may open.
    pub confined_to: Option<String>,
    pub disabled: bool,
    /// From this time on it is refused like a disabled account.
    pub expires_at: Option<Timestamp>,
    /// Holds the one password of the app that it is confined to. It never locks.
    pub shared: bool,
    pub password_hash: Option<Secret>,
    /// Sealed.
    pub totp_secret: Option<String>,
    /// The last time step whose code was accepted.
    pub totp_step: i64,
    /// A sealed list of hashes.
    pub backup_codes: Option<String>,
    pub has_passkey: bool,
    /// Raised by each event that signs the account out everywhere. Whatever was issued under a
    /// lower version is void.
    pub token_version: i64,
    pub last_sign_in: Option<Timestamp>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

impl Account {
    /// A viewer in the first organization, with no credential yet.
    pub fn new(username: &str, now: Timestamp) -> Self {
        Self {
            id: Uuid::new_v4(),
            username: username.to_owned(),
            email: None,
            email_verified: false,
            full_name: None,
            language: "en".into(),
            role: Role::Viewer,
            organization: Some(FIRST_ORGANIZATION),
            groups: Vec::new(),
            confined_to: None,
            disabled: false,
            expires_at: None,
            shared: false,
            password_hash: None,
            totp_secret: None,
            totp_step: 0,
            backup_codes: None,
            has_passkey: false,
            token_version: 0,
            last_sign_in: None,
            created_at: now,
            updated_at: now,
        }
    }

    pub fn display_name(&self) -> &str {
        self.full_name.as_deref().unwrap_or(&self.username)
    }

    pub fn has_ended(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|end| end <= now)
    }

    /// Whether it is neither disabled nor past its end date.
    pub fn is_usable(&self, now: Timestamp) -> bool {
        !self.disabled && !self.has_ended(now)
    }

    pub fn has_second_factor(&self) -> bool {
        self.totp_secret.is_some() || self.has_passkey
    }

    pub fn confined_away_from(&self, app: &str) -> bool {
        self.confined_to.as_deref().is_some_and(|own| own != app)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Organization {
    pub id: Uuid,
    pub slug: String,
    pub name: String,
    pub description: Option<String>,
    pub contact_email: Option<String>,
    pub contact_phone: Option<String>,
    /// Kept for the app; Doorward does not read them.
    pub settings: Map<String, Value>,
    pub active: bool,
    pub deleted: bool,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

impl Organization {
    pub fn new(slug: &str, name: &str, now: Timestamp) -> Self {
        Self {
            id: Uuid::new_v4(),
            slug: slug.to_owned(),
            name: name.to_owned(),
            description: None,
            contact_email: None,
            contact_phone: None,
            settings: Map::new(),
            active: true,
            deleted: false,
            created_at: now,
            updated_at: now,
        }
    }
}

/// A name that some accounts of one organization share.
#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub name: String,
    pub members: i64,
    /// Whether some member's groups are set by a provider.
    pub from_provider: bool,
}

impl Group {
    pub fn empty(name: String) -> Self {
        Self {
            name,
            members: 0,
            from_provider: false,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Passkey {
    pub id: Uuid,
    pub account: Uuid,
    /// In hex.
    pub credential_id: String,
    /// The only host name at which it works.
    pub host: String,
    pub name: String,
    /// The public key and its counter, as webauthn-rs writes them.
    pub data: String,
    pub created_at: Timestamp,
    pub last_used_at: Option<Timestamp>,
}

/// What a new password must look like. It is never applied at sign-in.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PasswordRule {
    pub min_length: usize,
    /// An upper-case letter, a lower-case letter, a digit and a symbol.
    pub four_classes: bool,
}

impl PasswordRule {
    pub const MAX_LENGTH: usize = 256;

    pub fn allows(self, password: &Secret) -> bool {
        let composed = composed_password(password.expose());
        let text = composed.expose();
        let has_length = (self.min_length..=Self::MAX_LENGTH).contains(&text.chars().count());
        has_length && (!self.four_classes || has_four_classes(text))
    }

    /// Completes "The password must be …".
    pub fn describe(self) -> String {
        let classes = ", with an upper-case letter, a lower-case letter, a digit and a symbol";
        format!(
            "at least {} characters{}",
            self.min_length,
            if self.four_classes { classes } else { "" }
        )
    }
}

fn has_four_classes(text: &str) -> bool {
    let is_symbol = |c: char| !c.is_alphanumeric() && !c.is_whitespace();
    text.contains(char::is_uppercase)
        && text.contains(char::is_lowercase)
        && text.contains(char::is_numeric)
        && text.contains(is_symbol)
}
