//! What the gate returns for a request that it allows.

use std::sync::Arc;

use http::HeaderValue;

use super::credentials::carriers::BackendCredential;
use crate::identity::{Basis, Grant, Guest};
use crate::model::Caller;

/// Proof that the gate let a request through. The proxy forwards nothing without one.
#[derive(Clone)]
pub(crate) struct Pass {
    pub holder: Holder,
    pub backend_credential: Option<BackendCredential>,
    /// The value of the app's `jwt` identity headers.
    pub statement: Option<HeaderValue>,
}

impl Pass {
    pub fn new(holder: Holder) -> Self {
        Self {
            holder,
            backend_credential: None,
            statement: None,
        }
    }

    /// The `Authorization` header for the app, if its backend takes its credential there.
    pub fn backend_authorization(&self) -> Option<HeaderValue> {
        self.backend_credential.as_ref()?.authorization()
    }

    pub fn is_preflight(&self) -> bool {
        matches!(self.holder, Holder::Preflight)
    }

    pub fn caller(&self) -> Option<&Caller> {
        match &self.holder {
            Holder::Account(grant) => Some(&grant.caller),
            _ => None,
        }
    }
}

/// Whom a request was let through as.
#[derive(Clone)]
pub(crate) enum Holder {
    Account(Arc<Grant>),
    /// Someone with a guest link.
    Guest(Arc<Guest>),
    /// On a public path, or in an app whose sign-in is off.
    Anyone {
        local: bool,
    },
    /// Someone who may run setup, at the app's own first run.
    Setup,
    /// A browser that asks the app whether a listed origin may call it.
    Preflight,
    /// Anyone, in a product's public mode.
    Public,
    /// The app's own server, by this name.
    Bridge(&'static str),
}

impl Holder {
    pub fn basis(&self) -> Basis<'_> {
        match self {
            Self::Account(grant) => Basis::Account(grant),
            Self::Guest(guest) => Basis::Guest(guest),
            Self::Anyone { .. }
            | Self::Setup
            | Self::Preflight
            | Self::Public
            | Self::Bridge(_) => Basis::Nothing,
        }
    }
}
