//! All that Doorward knows of Codex-LB.

mod api;
mod cookie;
mod dialect;
mod door;
mod import;
mod refusal;
mod settings;

pub(super) use dialect::CodexLb;

use std::path::Path;

use async_trait::async_trait;

use super::product::{Environment, Product};
use crate::config::{AppConfig, Config, Profile};
use crate::identity::{Identity, Import};

static PROFILE: Profile = Profile {
    shared_account: Some("codex-lb"),
    ..Profile::new("codex-lb", "Codex-LB")
};

#[async_trait]
impl Product for CodexLb {
    fn profile(&self) -> &'static Profile {
        &PROFILE
    }

    async fn import(&self, source: &str, _: &Environment) -> Result<Import, String> {
        import::read(Path::new(source)).await
    }

    async fn prepare(
        &self,
        identity: &Identity,
        app: &AppConfig,
        _: &Config,
    ) -> Result<(), String> {
        let enforced = identity.shared_passwords.enforce(&app.name).await;
        enforced.map_err(|error| error.to_string())
    }
}
