//! All that Doorward knows of FreeSDN.

mod backend;
mod database;
mod dialect;
mod import;
mod rules;
mod translation;
mod wizard;

pub(super) use dialect::FreeSdn;

use async_trait::async_trait;

use super::product::{Environment, Product};
use crate::config::{ProductSettings, Profile, Variables};
use crate::identity::Import;
use crate::model::{PasswordRule, Secret};

/// The variable with the key that signs its tokens and seals its second factors.
const SECRET_KEY: &str = "SECRET_KEY";

static PROFILE: Profile = Profile {
    password_rule: PasswordRule {
        min_length: 12,
        four_classes: true,
    },
    has_lockout: true,
    speaks_native_api: true,
    read_variables,
    ..Profile::new("freesdn", "FreeSDN")
};

#[async_trait]
impl Product for FreeSdn {
    fn profile(&self) -> &'static Profile {
        &PROFILE
    }

    async fn import(&self, source: &str, environment: &Environment) -> Result<Import, String> {
        let key = environment.get(SECRET_KEY).cloned().map(Secret::from);
        import::read(source, key).await
    }
}

fn read_variables(variables: &Variables<'_>) -> ProductSettings {
    ProductSettings {
        access_minutes: variables.number("ACCESS_TOKEN_EXPIRE_MINUTES", 1..=525_600),
        refresh_days: variables.number("REFRESH_TOKEN_EXPIRE_DAYS", 1..=3650),
        backend_secret: variables.text(SECRET_KEY).map(Secret::from),
        allow_registration: variables.boolean("ALLOW_REGISTRATION"),
        ..ProductSettings::default()
    }
}
