//! The sources that `doorward import` takes: each product's store, and other gates' files of users.

use std::path::Path;
use std::str::FromStr;

use super::import::{Result, authelia, file_in, htpasswd, tinyauth};
use super::product::{Environment, Product};
use crate::config::{Profile, read_text};
use crate::identity::Import;

static USER_FILES: [UserFile; 3] = [
    UserFile {
        name: "htpasswd",
        in_folder: &[".htpasswd", "htpasswd"],
        from_text: htpasswd::from_text,
    },
    UserFile {
        name: TINYAUTH,
        in_folder: &["users", "users.txt"],
        from_text: tinyauth::from_text,
    },
    UserFile {
        name: "authelia",
        in_folder: authelia::FILE_NAMES,
        from_text: authelia::from_text,
    },
];
const TINYAUTH: &str = "tinyauth";

/// The kind of store that an import reads.
#[derive(Clone, Copy)]
pub(crate) struct Format(Kind);

#[derive(Clone, Copy)]
enum Kind {
    Product(&'static dyn Product),
    File(&'static UserFile),
}

/// The users of a program that has no dialect.
struct UserFile {
    name: &'static str,
    /// What the file is usually called.
    in_folder: &'static [&'static str],
    from_text: fn(&str) -> Result<Import>,
}

impl Format {
    pub fn names() -> String {
        let mut names = super::names();
        names.extend(USER_FILES.iter().map(|file| file.name));
        names.join(", ")
    }

    pub fn profile(self) -> Option<&'static Profile> {
        match self.0 {
            Kind::Product(product) => Some(product.profile()),
            Kind::File(_) => None,
        }
    }

    pub async fn read(self, source: &str, environment: &Environment) -> Result<Import> {
        let import = match self.0 {
            Kind::Product(product) => product.import(source, environment).await?,
            Kind::File(file) => file.read(source)?,
        };
        if import.accounts.is_empty() && import.problems.is_empty() {
            return Err("it holds no account".into());
        }
        Ok(import)
    }
}

impl UserFile {
    fn read(&self, source: &str) -> Result<Import> {
        let path = Path::new(source);
        if self.name == TINYAUTH && tinyauth::is_list(source) && !path.exists() {
            return tinyauth::from_text(source);
        }
        let file = file_in(path, self.in_folder)?;
        (self.from_text)(&read_text(&file)?)
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Self> {
        let product = super::named(name).map(Kind::Product);
        let file = USER_FILES.iter().find(|file| file.name == name);
        match product.or(file.map(Kind::File)) {
            Some(kind) => Ok(Self(kind)),
            None => Err(format!("{name:?} is not one of: {}", Self::names())),
        }
    }
}

/// Each entry that is read has a line number by which to report it.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(text: &str) {
    let of_products = super::PRODUCTS
        .iter()
        .filter_map(|product| product.import_text(text));
    let of_files = USER_FILES
        .iter()
        .filter_map(|file| (file.from_text)(text).ok());
    for import in of_products.chain(of_files) {
        let of_accounts = import.accounts.iter().map(|account| &account.location);
        let mut places = of_accounts.chain(&import.problems);
        assert!(places.all(|location| location.starts_with("line ")));
    }
    assert!(super::import::fernet::open(&[0; 32], text).is_none());
}
