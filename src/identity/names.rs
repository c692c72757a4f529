//! Validates usernames, emails, labels, slugs and groups, and keeps names unique.

use unicode_normalization::UnicodeNormalization;

use super::{Error, Result};
use crate::model::{Account, GUEST_PREFIX, MOST_TYPED_BYTES, is_email, is_unprintable, name_key};
use crate::store::Tx;

/// Upstreams are given these for callers that are no account.
pub(crate) const RESERVED_NAMES: [&str; 2] = ["-", "__c2_bridge__"];

pub(super) fn username(text: &str) -> Result<String> {
    let wrong_length = || Error::invalid("username", "The username must be 1 to 100 characters.");
    if text.len() > MOST_TYPED_BYTES {
        return Err(wrong_length());
    }
    let name: String = text.trim().nfc().collect();
    if !(1..=100).contains(&name.chars().count()) {
        return Err(wrong_length());
    }
    if name.contains(is_unprintable) {
        return Err(Error::invalid(
            "username",
            "The username must not hold line breaks or invisible characters.",
        ));
    }
    let key = name_key(&name);
    if RESERVED_NAMES.contains(&key.as_str()) || key.starts_with(GUEST_PREFIX) {
        return Err(Error::invalid("username", "That username is reserved."));
    }
    Ok(name)
}

pub(super) fn email(text: &str) -> Result<String> {
    if text.len() <= MOST_TYPED_BYTES {
        let email = text.trim().to_lowercase();
        if is_email(&email) {
            return Ok(email);
        }
    }
    Err(Error::invalid(
        "email",
        "The email must be an address like name@example.com.",
    ))
}

/// One line of text that is shown to people. `None` if it is empty.
pub(super) fn label(field: &'static str, text: &str, max_chars: usize) -> Result<Option<String>> {
    let text = text.trim();
    if text.chars().count() > max_chars || text.contains(is_unprintable) {
        return Err(Error::invalid(
            field,
            format!("This must be one line of at most {max_chars} visible characters."),
        ));
    }
    if text.is_empty() {
        return Ok(None);
    }
    Ok(Some(text.to_owned()))
}

pub(super) fn required_label(field: &'static str, text: &str, max_chars: usize) -> Result<String> {
    label(field, text, max_chars)?.ok_or_else(|| Error::invalid(field, "This must not be empty."))
}

pub(super) fn slug(field: &'static str, text: &str) -> Result<String> {
    let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    if !(1..=100).contains(&text.len()) || !text.bytes().all(allowed) {
        return Err(Error::invalid(
            field,
            "The slug must be 1 to 100 lower-case letters, digits or hyphens.",
        ));
    }
    Ok(text.to_owned())
}

/// Sorted, without repeats, and short enough for a header.
pub(super) fn groups(given: Vec<String>) -> Result<Vec<String>> {
    let mut groups = given
        .iter()
        .filter_map(|name| label("groups", name, 255).transpose())
        .collect::<Result<Vec<_>>>()?;
    groups.sort();
    groups.dedup();
    let header_bytes: usize = groups.iter().map(|name| name.len() + 1).sum();
    if header_bytes > 4096 {
        return Err(Error::invalid(
            "groups",
            "The groups' names must fit in 4096 bytes.",
        ));
    }
    Ok(groups)
}

/// Usernames and emails share one space, since either can be typed at sign-in.
pub(super) async fn ensure_free(tx: &mut Tx<'_>, account: &Account) -> Result<()> {
    if let Some(email) = &account.email
        && is_held_by_another(tx, email, account).await?
    {
        return Err(Error::Taken("email"));
    }
    if is_held_by_another(tx, &account.username, account).await? {
        return Err(Error::Taken("username"));
    }
    Ok(())
}

async fn is_held_by_another(tx: &mut Tx<'_>, name: &str, account: &Account) -> Result<bool> {
    let holder = tx.account_named(name).await?;
    Ok(holder.is_some_and(|holder| holder.id != account.id))
}
