//! All that Doorward knows of MeshDash.

mod account;
mod api;
mod backend;
mod data_folder;
mod dialect;
mod import;
mod login;
mod roles;
mod session;
mod settings;
mod settings_file;
mod setup;
mod setup_choices;
mod variables;
mod wizard;

pub(super) use dialect::MeshDash;

use std::path::Path;

use async_trait::async_trait;

use super::product::{Environment, Product};
use crate::config::{AppConfig, Config, Profile};
use crate::identity::{Identity, Import};

static PROFILE: Profile = Profile {
    has_lockout: true,
    has_public_mode: true,
    read_variables: variables::read,
    ..Profile::new("meshdash", "MeshDash")
};

#[async_trait]
impl Product for MeshDash {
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
        config: &Config,
    ) -> Result<(), String> {
        setup::prepare(identity, app, config).await
    }
}
