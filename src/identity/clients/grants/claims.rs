//! What Doorward says of a person, in an ID token and at userinfo.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::scopes::{EMAIL, GROUPS, PROFILE};
use crate::model::{Account, Secret, Session};

/// The claims that these scopes show. A claim without a value is left out.
pub(super) fn of_person(account: &Account, scopes: &[String]) -> Value {
    let has_scope = |wanted: &str| scopes.iter().any(|scope| scope == wanted);
    let mut claims = json!({ "sub": account.id });
    if has_scope(PROFILE) {
        claims["name"] = account.display_name().into();
        claims["preferred_username"] = account.username.as_str().into();
        claims["updated_at"] = account.updated_at.seconds().into();
    }
    if has_scope(EMAIL)
        && let Some(email) = &account.email
    {
        claims["email"] = email.as_str().into();
        claims["email_verified"] = account.email_verified.into();
    }
    if has_scope(GROUPS) {
        claims["groups"] = json!(account.groups);
    }
    claims
}

/// Adds when and how the person signed in.
pub(super) fn add_sign_in(claims: &mut Value, grant: &Session) {
    claims["auth_time"] = grant.created_at.seconds().into();
    let mut methods: Vec<&str> = grant.methods.iter().map(|method| method.as_str()).collect();
    if grant.two_factor {
        methods.push("mfa");
    }
    if !methods.is_empty() {
        claims["amr"] = methods.into();
    }
}

/// The value of `at_hash`, which ties an ID token to its access token.
pub(super) fn half_hash(access_token: &Secret) -> String {
    let hash = digest(&SHA256, access_token.expose().as_bytes());
    BASE64_URL_SAFE_NO_PAD.encode(&hash.as_ref()[..16])
}
