//! Clients: the apps and agents to which Doorward vouches for people, and what they are granted.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::{Role, named_enum};

/// The `app` of a grant that opens no protected app. No app can have this name.
pub(crate) const NO_APP: &str = "(client)";

named_enum! {
    /// Where a client is defined, which decides how far it is trusted.
    ClientKind {
        /// In the settings file.
        Declared = "declared",
        /// By an admin: on the pages, by the API or by a command.
        Stored = "stored",
        /// By itself, through dynamic registration.
        Registered = "registered",
        /// By itself, in the document that its id points at.
        Document = "document",
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Client {
    pub id: String,
    pub kind: ClientKind,
    pub name: String,
    /// A client without a secret is public, and must use PKCE.
    pub has_secret: bool,
    pub redirect_uris: Vec<String>,
    pub post_logout_redirect_uris: Vec<String>,
    pub backchannel_logout_uri: Option<String>,
    pub conditions: Conditions,
}

impl Client {
    /// Such a client needs each person's consent, and reaches only apps with `oauth = true`.
    pub fn is_self_registered(&self) -> bool {
        matches!(self.kind, ClientKind::Registered | ClientKind::Document)
    }
}

/// Who may use a client. Each field means what it does in a rule.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Conditions {
    /// In the form in which names are compared.
    pub users: Vec<String>,
    pub groups: Vec<String>,
    pub min_role: Option<Role>,
    pub two_factor: bool,
    /// A slug. Without it, the client belongs to the first organization.
    pub organization: Option<String>,
}

/// What makes a session a client's grant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Delegation {
    pub client: String,
    pub scopes: Vec<String>,
    /// The address of the protected app that its tokens open, if they open one.
    pub resource: Option<String>,
    /// Names the sign-in to the client, in ID tokens and logout tokens.
    pub sid: Uuid,
}

named_enum! {
    /// How a person proved who they are. The names are values of the `amr` claim (RFC 8176).
    AuthMethod {
        Password = "pwd",
        /// From an authenticator, or a backup code.
        Code = "otp",
        Passkey = "pop",
        /// A sign-in at a provider. RFC 8176 has no name for that; this is the usual one.
        Provider = "fed",
    }
}

impl AuthMethod {
    /// A passkey counts even alone, since its authenticator verifies the person.
    pub fn is_second_factor(self) -> bool {
        matches!(self, Self::Code | Self::Passkey)
    }
}
