//! All that Doorward knows of DUMB.

mod api;
mod backend;
mod dialect;
mod import;
mod layout;
mod refusal;
mod users_file;

pub(super) use dialect::Dumb;

use std::path::Path;

use async_trait::async_trait;

use super::product::{Environment, Product};
use crate::config::Profile;
use crate::identity::Import;

static PROFILE: Profile = Profile::new("dumb", "DUMB");

#[async_trait]
impl Product for Dumb {
    fn profile(&self) -> &'static Profile {
        &PROFILE
    }

    async fn import(&self, source: &str, _: &Environment) -> Result<Import, String> {
        import::read(Path::new(source))
    }

    #[cfg(any(test, fuzzing))]
    fn import_text(&self, text: &str) -> Option<Import> {
        import::from_text(text).ok()
    }
}
