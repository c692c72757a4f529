//! Reads what a request for MeshDash's setup asks for: the admin, the key, and other settings.

use serde_json::Value;

use super::settings::{self, INITIAL_PASSWORD, KEY, MINUTES, MINUTES_RANGE, Values};
use crate::config::long_enough_key;
use crate::identity::{Error, NewAccount};
use crate::model::{MOST_TYPED_BYTES, Secret};

/// What a request for setup asks for.
pub(super) struct Choices {
    pub username: String,
    pub password: Secret,
    pub key: Option<Secret>,
    pub minutes: Option<u32>,
    /// All other settings.
    pub values: Values,
}

impl Choices {
    /// `given` is flat, as published, or nested, as its wizard sends it.
    pub fn read(mut given: Values) -> Result<Self, Error> {
        given.remove("rawSelections");
        for nested in ["configValues", "adminUser"] {
            if let Some(Value::Object(fields)) = given.remove(nested) {
                given.extend(fields);
            }
        }
        given.remove(INITIAL_PASSWORD);
        let username = take(&mut given, "username").unwrap_or_default();
        let password = take(&mut given, "password").unwrap_or_default().into();
        let key = take(&mut given, KEY).map(read_key).transpose()?;
        let minutes = take(&mut given, MINUTES)
            .as_deref()
            .map(read_minutes)
            .transpose()?;
        Ok(Self {
            username,
            password,
            key,
            minutes,
            values: given,
        })
    }

    pub fn account(&self) -> NewAccount {
        NewAccount::new(&self.username, Some(self.password.clone()))
    }

    pub fn for_backend(&self) -> Values {
        let mut values = self.values.clone();
        if let Some(key) = &self.key {
            values.insert(KEY.to_owned(), key.expose().into());
        }
        if let Some(minutes) = self.minutes {
            values.insert(MINUTES.to_owned(), minutes.into());
        }
        values
    }
}

/// Removes the field. An empty value counts as none.
fn take(given: &mut Values, name: &str) -> Option<String> {
    let text = settings::text(&given.remove(name)?);
    (!text.is_empty()).then_some(text)
}

fn read_key(text: String) -> Result<Secret, Error> {
    if text.len() > MOST_TYPED_BYTES {
        let why = format!("{KEY} must be at most {MOST_TYPED_BYTES} bytes.");
        return Err(Error::invalid(KEY, why));
    }
    long_enough_key(&text).map_err(|why| Error::invalid(KEY, format!("{KEY}: {why}")))?;
    Ok(text.into())
}

fn read_minutes(text: &str) -> Result<u32, Error> {
    match text.parse() {
        Ok(minutes) if MINUTES_RANGE.contains(&minutes) => Ok(minutes),
        _ => {
            let why = format!("{MINUTES} must be a positive whole number.");
            Err(Error::invalid("minutes", why))
        }
    }
}
