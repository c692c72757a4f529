//! Signs and verifies HS256 tokens.

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::model::{Secret, is_safe_jwt};

/// Many times the size of any token that we sign.
const TOKEN_BYTES: usize = 8 << 10;

/// The encoded `{"typ":"JWT","alg":"HS256","kid":"doorward"}`, which tells our tokens from an app's
/// own.
pub(in crate::identity) const HEADER: &str =
    "eyJ0eXAiOiJKV1QiLCJhbGciOiJIUzI1NiIsImtpZCI6ImRvb3J3YXJkIn0.";

pub(in crate::identity) fn sign(key: &[u8], claims: &Value) -> Secret {
    let header = Header {
        kid: Some("doorward".into()),
        ..Header::new(Algorithm::HS256)
    };
    let token =
        EncodingKey::from_secret(key).and_then(|key| jsonwebtoken::encode(&header, claims, &key));
    token.expect("HS256 signs any JSON").into()
}

/// Checks the signature only. Times are for the caller, who has the clock.
pub(in crate::identity) fn verify<T: DeserializeOwned>(key: &[u8], token: &str) -> Option<T> {
    if token.len() > TOKEN_BYTES || !is_safe_jwt(token) {
        return None;
    }
    let mut checks = Validation::new(Algorithm::HS256);
    checks.validate_exp = false;
    checks.validate_aud = false;
    let key = DecodingKey::from_secret(key).ok()?;
    let decoded = jsonwebtoken::decode(token, &key, &checks).ok()?;
    Some(decoded.claims)
}
