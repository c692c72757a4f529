//! Which text may be a username or an email, and who may have it.

use unicode_normalization::UnicodeNormalization;

use super::{Error, Result};
use crate::model::{Account, is_email, is_unprintable, name_key};
use crate::store::Tx;

/// Upstreams are given these for callers that are no account.
const RESERVED: [&str; 2] = ["-", "__c2_bridge__"];

pub(super) fn username(text: &str) -> Result<String> {
    let name: String = text.trim().nfc().collect();
    if !(1..=100).contains(&name.chars().count()) {
        return Err(Error::invalid("username", "The username must be 1 to 100 characters."));
    }
    if name.contains(is_unprintable) {
        return Err(Error::invalid("username", "The username must not hold line breaks or invisible characters."));
    }
    if RESERVED.contains(&name_key(&name).as_str()) {
        return Err(Error::invalid("username", "That username is reserved."));
    }
    Ok(name)
}

pub(super) fn email(text: &str) -> Result<String> {
    let email = text.trim().to_lowercase();
    if !is_email(&email) {
        return Err(Error::invalid("email", "The email must be an address like name@example.com."));
    }
    Ok(email)
}

/// Usernames and emails share one space, since either can be typed at sign-in.
pub(super) async fn ensure_free(tx: &mut Tx<'_>, account: &Account) -> Result<()> {
    for (field, name) in [("email", account.email.as_ref()), ("username", Some(&account.username))] {
        if let Some(name) = name
            && tx.account_named(name).await?.is_some_and(|holder| holder.id != account.id)
        {
            return Err(Error::Taken(field));
        }
    }
    Ok(())
}
