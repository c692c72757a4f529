//! The rule for new passwords.

use std::sync::Arc;

use crate::identity::policy::Policy;
use crate::identity::secrets::hashing::Hasher;
use crate::identity::{Error, Result};
use crate::model::{PasswordRule, Secret, password_length};

/// Checks and hashes new passwords.
pub(crate) struct Passwords {
    pub(in crate::identity) hasher: Arc<Hasher>,
    pub(in crate::identity) policy: Arc<Policy>,
}

impl Passwords {
    pub fn rule(&self) -> PasswordRule {
        self.policy.password_rule()
    }

    pub fn check_new(&self, field: &'static str, password: &Secret) -> Result<()> {
        let max_length = PasswordRule::MAX_LENGTH;
        if password_length(password.expose()) > max_length {
            let why = format!("The password must be at most {max_length} characters.");
            return Err(Error::invalid(field, why));
        }
        if !self.rule().allows(password) {
            let why = format!("The password must be {}.", self.rule().describe());
            return Err(Error::invalid(field, why));
        }
        Ok(())
    }

    pub(in crate::identity) async fn hash_new(
        &self,
        field: &'static str,
        password: &Secret,
    ) -> Result<Secret> {
        self.check_new(field, password)?;
        self.hasher.hash(password).await
    }
}
