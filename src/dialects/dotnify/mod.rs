//! All that Doorward knows of Dotnify.

mod api;
mod backend;
mod dialect;
mod import;

pub(super) use dialect::Dotnify;

use async_trait::async_trait;

use super::product::{Environment, Product};
use crate::config::Profile;
use crate::identity::Import;

static PROFILE: Profile = Profile::new("dotnify", "Dotnify");

#[async_trait]
impl Product for Dotnify {
    fn profile(&self) -> &'static Profile {
        &PROFILE
    }

    async fn import(&self, source: &str, _: &Environment) -> Result<Import, String> {
        import::read(source).await
    }

    #[cfg(any(test, fuzzing))]
    fn import_text(&self, text: &str) -> Option<Import> {
        import::from_text(text).ok()
    }
}
