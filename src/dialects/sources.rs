//! The sources that `doorward import` takes: each product's store, and an htpasswd file.

use std::path::Path;
use std::str::FromStr;

use super::import::{Result, htpasswd};
use super::product::{Environment, Product};
use crate::config::{Profile, read_text};
use crate::identity::Import;

const HTPASSWD: &str = "htpasswd";

/// The kind of store that an import reads: a product's or, without one, an htpasswd file.
#[derive(Clone, Copy)]
pub(crate) struct Format(Option<&'static dyn Product>);

impl Format {
    pub fn names() -> String {
        format!("{}, {HTPASSWD}", super::names().join(", "))
    }

    pub fn profile(self) -> Option<&'static Profile> {
        self.0.map(|product| product.profile())
    }

    pub async fn read(self, source: &str, environment: &Environment) -> Result<Import> {
        let import = match self.0 {
            Some(product) => product.import(source, environment).await?,
            None => {
                let text = read_text(Path::new(source))?;
                htpasswd::from_text(&text)
            }
        };
        if import.accounts.is_empty() && import.problems.is_empty() {
            return Err("it holds no account".into());
        }
        Ok(import)
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Self> {
        let product = super::named(name);
        if product.is_none() && name != HTPASSWD {
            return Err(format!("{name:?} is not one of: {}", Self::names()));
        }
        Ok(Self(product))
    }
}

/// Each entry that is read has a line number by which to report it.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(text: &str) {
    let of_products = super::PRODUCTS
        .iter()
        .filter_map(|product| product.import_text(text));
    for import in of_products.chain([htpasswd::from_text(text)]) {
        let of_accounts = import.accounts.iter().map(|account| &account.location);
        let mut places = of_accounts.chain(&import.problems);
        assert!(places.all(|location| location.starts_with("line ")));
    }
    assert!(super::import::fernet::open(&[0; 32], text).is_none());
}
