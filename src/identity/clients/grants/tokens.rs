//! The access and refresh tokens of clients. Each is sealed, is stored nowhere, and points at a
//! grant, which alone says whether it still holds.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::scopes::ScopeMask;
use crate::identity::secrets::keyring::Keyring;
use crate::model::Secret;

/// Twice the size of any token that we seal.
const MAX_TOKEN_BYTES: usize = 400;

#[derive(Serialize, Deserialize)]
pub(in crate::identity) struct AccessToken {
    #[serde(rename = "g")]
    pub grant: Uuid,
    /// In seconds, as is `expires_at`.
    #[serde(rename = "i")]
    pub issued_at: i64,
    #[serde(rename = "e")]
    pub expires_at: i64,
    #[serde(rename = "s")]
    pub scopes: ScopeMask,
}

#[derive(Serialize, Deserialize)]
pub(in crate::identity) struct RefreshToken {
    #[serde(rename = "g")]
    pub grant: Uuid,
    #[serde(rename = "n")]
    pub generation: i64,
}

pub(in crate::identity) trait SealedToken:
    Serialize + DeserializeOwned
{
    const PREFIX: &str;
    /// Each kind has a key of its own, so that none can pass for another.
    const PURPOSE: &str;

    fn seal(&self, keyring: &Keyring) -> Secret {
        let json = serde_json::to_string(self).expect("a token holds only ids and numbers");
        let sealed = keyring.seal(Self::PURPOSE, "", &json);
        format!("{}{sealed}", Self::PREFIX).into()
    }

    fn open(keyring: &Keyring, text: &str) -> Option<Self> {
        if text.len() > MAX_TOKEN_BYTES {
            return None;
        }
        let sealed = text.strip_prefix(Self::PREFIX)?;
        let json = keyring.open(Self::PURPOSE, "", sealed)?;
        serde_json::from_str(json.expose()).ok()
    }
}

impl SealedToken for AccessToken {
    const PREFIX: &str = "dwa_";
    const PURPOSE: &str = "access token";
}

impl SealedToken for RefreshToken {
    const PREFIX: &str = "dwr_";
    const PURPOSE: &str = "refresh token";
}

pub(in crate::identity) fn has_token_form(text: &str) -> bool {
    text.starts_with(AccessToken::PREFIX) || text.starts_with(RefreshToken::PREFIX)
}
