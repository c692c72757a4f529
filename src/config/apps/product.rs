//! What the settings need to know of a product whose auth API an app can speak.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use crate::config::reader::Section;
use crate::config::values::{self, any_text};
use crate::model::{PasswordRule, Secret};

/// The facts of one product. Each dialect declares its own.
#[derive(Debug)]
pub(crate) struct Profile {
    /// The value of `dialect`.
    pub name: &'static str,
    /// As its makers write it.
    pub title: &'static str,
    pub password_rule: PasswordRule,
    pub has_lockout: bool,
    /// Whether its auth API is Doorward's native one, cookies included.
    pub speaks_native_api: bool,
    /// Whether it can run with no sign-in at all, and nothing stored.
    pub has_public_mode: bool,
    /// For a product with one password and no usernames: the name of the account that holds it.
    pub shared_account: Option<&'static str>,
    pub read_variables: fn(&Variables<'_>) -> ProductSettings,
}

impl Profile {
    /// A product with passwords of eight characters, and nothing else of its own.
    pub const fn new(name: &'static str, title: &'static str) -> Self {
        Self {
            name,
            title,
            password_rule: PasswordRule {
                min_length: 8,
                four_classes: false,
            },
            has_lockout: false,
            speaks_native_api: false,
            has_public_mode: false,
            shared_account: None,
            read_variables: |_| ProductSettings::default(),
        }
    }
}

impl Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}

/// What a product's own variables, or its own file, ask for. Doorward's settings outrank them.
#[derive(Clone, Debug, Default)]
pub(crate) struct ProductSettings {
    pub settings_file: PathBuf,
    /// The key that the app and Doorward both sign with.
    pub signing_key: Option<Secret>,
    pub backend_secret: Option<Secret>,
    pub session_minutes: Option<u32>,
    pub access_minutes: Option<u32>,
    pub refresh_days: Option<u32>,
    pub initial_admin: Option<(String, Secret)>,
    pub allow_registration: Option<bool>,
    pub public: Option<bool>,
}

/// The environment, under a product's own names. A bad value is reported with all other problems.
pub(crate) struct Variables<'a> {
    pub(in crate::config) root: &'a Section<'a>,
    pub data_dir: &'a Path,
    /// The app's `settings_file`.
    pub settings_file: Option<&'a Path>,
}

impl Variables<'_> {
    pub fn text(&self, name: &str) -> Option<String> {
        self.root.product_variable(name, any_text)
    }

    pub fn boolean(&self, name: &str) -> Option<bool> {
        self.root.product_variable(name, values::boolean)
    }

    pub fn number(&self, name: &str, range: RangeInclusive<u32>) -> Option<u32> {
        self.root
            .product_variable(name, |text| values::number(text, range.clone()))
    }

    /// The value, or else a report of what is wrong with it.
    pub fn checked<T>(&self, name: &str, result: Result<T, impl Display>) -> Option<T> {
        result.map_err(|why| self.root.problem(name, why)).ok()
    }
}

pub(in crate::config) fn find(
    products: &[&'static Profile],
    name: &str,
) -> Result<&'static Profile, String> {
    let found = products.iter().find(|product| product.name == name);
    found.copied().ok_or_else(|| {
        let names: Vec<_> = products.iter().map(|product| product.name).collect();
        format!("{name:?} is not one of: {}", names.join(", "))
    })
}
