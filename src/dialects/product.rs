//! What a product's folder offers to the registry.

use std::collections::BTreeMap;

use async_trait::async_trait;

use crate::config::{AppConfig, Config, Profile};
use crate::gate::Dialect;
use crate::identity::{Identity, Import};

/// The variables of the process.
pub(crate) type Environment = BTreeMap<String, String>;

#[async_trait]
pub(super) trait Product: Dialect {
    fn profile(&self) -> &'static Profile;

    /// Reads the product's account store, which `source` names by a path or a URL.
    async fn import(&self, source: &str, environment: &Environment) -> Result<Import, String>;

    /// Runs before the app is served, and again at each reload.
    async fn prepare(
        &self,
        _identity: &Identity,
        _app: &AppConfig,
        _config: &Config,
    ) -> Result<(), String> {
        Ok(())
    }

    /// Reads a store that is text, for the fuzzer.
    #[cfg(any(test, fuzzing))]
    fn import_text(&self, _text: &str) -> Option<Import> {
        None
    }
}
