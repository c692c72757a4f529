//! The rule for new passwords.

use std::sync::Arc;

use crate::identity::error::Error;
use crate::identity::secrets::hashing::Hasher;
use crate::identity::{Policy, Result};
use crate::model::{PasswordRule, Secret};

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
        if password.expose().chars().count() > PasswordRule::MAX_LENGTH {
            return Err(Error::invalid(
                field,
                format!(
                    "The password must be at most {} characters.",
                    PasswordRule::MAX_LENGTH
                ),
            ));
        }
        if !self.rule().allows(password) {
            return Err(Error::invalid(
                field,
                format!("The password must be {}.", self.rule().describe()),
            ));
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
