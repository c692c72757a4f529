//! The sources that `doorward import` takes, each with its reader.

use std::path::Path;

use super::import::{Result, htpasswd};
use super::{codex_lb, dotnify, dumb, freesdn, meshdash};
use crate::config::read_text;
use crate::identity::Import;
use crate::model::Secret;

crate::model::named_enum! {
    Product {
        MeshDash = "meshdash",
        Dumb = "dumb",
        Dotnify = "dotnify",
        CodexLb = "codex-lb",
        FreeSdn = "freesdn",
        Htpasswd = "htpasswd",
    }
}

/// `product_key` is FreeSDN's `SECRET_KEY`.
pub(crate) async fn read(
    product: Product,
    source: &str,
    product_key: Option<Secret>,
) -> Result<Import> {
    let path = Path::new(source);
    let import = match product {
        Product::Htpasswd => htpasswd::from_text(&read_text(path)?),
        Product::Dumb => dumb::import::read(path)?,
        Product::Dotnify => dotnify::import::read(source).await?,
        Product::MeshDash => meshdash::import::read(path).await?,
        Product::CodexLb => codex_lb::import::read(path).await?,
        Product::FreeSdn => freesdn::import::read(source, product_key).await?,
    };
    if import.accounts.is_empty() && import.problems.is_empty() {
        return Err("it holds no account".into());
    }
    Ok(import)
}

/// Each entry that is read has a place to be reported by.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(text: &str) {
    for import in [
        Ok(htpasswd::from_text(text)),
        dumb::import::from_text(text),
        dotnify::import::from_text(text),
    ]
    .into_iter()
    .flatten()
    {
        assert!(
            import
                .accounts
                .iter()
                .map(|new| &new.place)
                .chain(&import.problems)
                .all(|place| place.starts_with("line "))
        );
    }
    assert!(super::import::fernet::open(&[0; 32], text).is_none());
}
