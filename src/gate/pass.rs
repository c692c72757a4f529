//! The gate's allow.

use std::sync::Arc;

use super::credentials::backend::BackendCredential;
use crate::identity::Grant;
use crate::model::Caller;

/// Proof that the gate let a request through. The proxy forwards nothing without one.
#[derive(Clone)]
pub(crate) struct Pass {
    pub holder: Holder,
    pub backend_credential: Option<BackendCredential>,
}

impl Pass {
    pub fn new(holder: Holder) -> Self {
        Self {
            holder,
            backend_credential: None,
        }
    }

    pub fn caller(&self) -> Option<&Caller> {
        match &self.holder {
            Holder::Account(grant) => Some(&grant.caller),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub(crate) enum Holder {
    Account(Arc<Grant>),
    /// On a public path, or in an app whose sign-in is off.
    Anyone {
        local: bool,
    },
    /// Someone who may run setup, at the app's own first run.
    Setup,
    /// Anyone, in a product's public mode.
    Public,
    /// The app's own server, by this name.
    Bridge(&'static str),
}
