//! One try at a secret, as the lockout counts it: whose secret, which kind, and whether it was
//! right.

use super::address_limit::AddressLimit;
use crate::identity::Error;
use crate::model::{Account, Source};

/// One try at a secret.
pub(in crate::identity) struct Guess<'a> {
    pub target: Target<'a>,
    pub tested: Tested,
    pub limit: AddressLimit,
    pub source: &'a Source,
    pub device: Option<&'a str>,
    /// `None` if the guess was right.
    pub rejection: Option<Rejection>,
}

/// Why a guess was wrong.
pub(in crate::identity) struct Rejection {
    /// For the audit trail.
    pub reason: &'static str,
    /// For the caller.
    pub error: Error,
}

impl Rejection {
    pub const WRONG_CODE: Self = Self {
        reason: "wrong code",
        error: Error::WrongCode,
    };
}

/// Whose secret is tried.
#[derive(Clone, Copy)]
pub(in crate::identity) enum Target<'a> {
    /// A name from a sign-in form, and the account that has it, if any.
    Typed(&'a str, Option<&'a Account>),
    /// A name that a directory knows, and the key of its entry, which has no account yet.
    Entry(&'a str, &'a str),
    /// The caller has shown some right to this account already.
    Account(&'a Account),
}

impl<'a> Target<'a> {
    pub fn account(self) -> Option<&'a Account> {
        match self {
            Self::Typed(_, account) => account,
            Self::Entry(..) => None,
            Self::Account(account) => Some(account),
        }
    }
}

/// The guessable secrets that a sign-in has tested. A directory's password counts as the password.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::identity) enum Tested {
    Password,
    Code,
    PasswordAndCode,
    /// A passkey, or a sign-in at an OIDC provider.
    Neither,
}

impl Tested {
    pub fn has_password(self) -> bool {
        matches!(self, Self::Password | Self::PasswordAndCode)
    }

    pub fn has_code(self) -> bool {
        matches!(self, Self::Code | Self::PasswordAndCode)
    }
}
