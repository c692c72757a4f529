//! Reads other products' account stores, and never writes to them.

mod databases;
mod fernet;
mod files;

use std::path::Path;

use serde_json::Value;

use crate::config::read_text;
use crate::identity::{Import, Newcomer};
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

/// Why a source, or one entry of it, cannot be read.
type Result<T> = std::result::Result<T, String>;

/// `product_key` is FreeSDN's `SECRET_KEY`.
pub(crate) async fn read(product: Product, source: &str, product_key: Option<Secret>) -> Result<Import> {
    let path = Path::new(source);
    let import = match product {
        Product::Htpasswd => files::htpasswd(&read_text(path)?),
        Product::Dumb => files::dumb(&read_text(path)?)?,
        Product::Dotnify if source.starts_with("redis") && source.contains("://") => {
            files::dotnify(&databases::dotnify_record(source).await?)?
        }
        Product::Dotnify => files::dotnify(&read_text(path)?)?,
        Product::MeshDash => databases::meshdash(path).await?,
        Product::CodexLb => databases::codex_lb(path).await?,
        Product::FreeSdn => databases::freesdn(source, product_key).await?,
    };
    if import.newcomers.is_empty() && import.problems.is_empty() {
        Err("it holds no account".into())
    } else {
        Ok(import)
    }
}

fn add(import: &mut Import, place: String, read: impl FnOnce(String) -> Result<Newcomer>) {
    match read(place.clone()) {
        Ok(newcomer) => import.newcomers.push(newcomer),
        Err(why) => import.problems.push(format!("{place}: {why}")),
    }
}

fn text<'a>(entry: &'a Value, field: &str) -> Result<&'a str> {
    entry[field].as_str().filter(|text| !text.is_empty()).ok_or_else(|| format!("it has no text in {field}"))
}

/// A flag that cannot be read is never taken for "no": it may say that the account is disabled.
fn flag(entry: &Value, field: &str) -> Result<bool> {
    match entry[field].to_string().trim_matches('"').to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" | "null" => Ok(false),
        _ => Err(format!("{field} is neither true nor false")),
    }
}

/// Each entry that is read has a place to be reported by.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(text: &str) {
    for import in [Ok(files::htpasswd(text)), files::dumb(text), files::dotnify(text)].into_iter().flatten() {
        assert!(
            import
                .newcomers
                .iter()
                .map(|new| &new.place)
                .chain(&import.problems)
                .all(|place| place.starts_with("line "))
        );
    }
    assert!(fernet::open(&[0; 32], text).is_none());
}
