//! Ties a person's answer to the page that asked them.

use std::sync::Arc;

use crate::identity::Me;
use crate::identity::secrets::keyring::Keyring;
use crate::model::Secret;

/// Makes the token that a page which asks for consent holds, and that the answer must repeat.
///
/// A form's usual token will not do. It is the same on every page and for every account, and the
/// scripts of an app that shares the sign-in host can learn it.
pub(crate) struct ConsentTokens {
    pub(in crate::identity) keyring: Arc<Keyring>,
}

impl ConsentTokens {
    /// `question` is any text that tells this request for consent from all others.
    pub fn token(&self, me: &Me, question: &str) -> Secret {
        let session = me.session().unwrap_or_default();
        self.keyring
            .mac("consent", &format!("{session} {question}"))
    }
}
