//! Verifies an OpenID Connect ID token: its signature, its claims, and the userinfo beside it.

use jsonwebtoken::{AlgorithmFamily, DecodingKey, Validation};
use serde_json::{Map, Value};

use super::dial::{Cause, Result};
use crate::model::{Secret, Timestamp, is_safe_jwt};

/// How far the provider's clock may be off, in seconds.
const SKEW: f64 = 60.0;

/// Returns the claims of a token that one of the published keys signed. Shared-secret algorithms
/// and `none` never pass.
pub(super) fn verify_signature(token: &str, key_set: &Value) -> Result<Value> {
    if !is_safe_jwt(token) {
        return Err(Cause::BadToken.because("its header or its claims cannot be read"));
    }
    let header = jsonwebtoken::decode_header(token)
        .map_err(|_| Cause::BadToken.because("its header names no accepted algorithm"))?;
    // `check_claims` checks these, by the injected clock.
    let mut validation = Validation::new(header.alg);
    validation.validate_exp = false;
    validation.validate_aud = false;

    for jwk in key_set["keys"].as_array().into_iter().flatten() {
        let Some(key) = signing_key(jwk, header.kid.as_deref()) else {
            continue;
        };
        if let Ok(token) = jsonwebtoken::decode::<Map<String, Value>>(token, &key, &validation) {
            return Ok(token.claims.into());
        }
    }
    Err(Cause::BadToken.because("no published key signed it"))
}

pub(super) fn check_claims(
    claims: &Value,
    issuer: &str,
    client_id: &str,
    nonce: &Secret,
    now: Timestamp,
) -> Result<()> {
    if claims["iss"] != issuer {
        return Err(Cause::BadToken.because("it has another issuer"));
    }
    if !is_meant_for(claims, client_id) {
        return Err(Cause::BadToken.because("it is meant for another audience"));
    }
    check_lifetime(claims, now)?;
    let sent_nonce = claims["nonce"].as_str().map(Secret::from);
    if sent_nonce.as_ref() != Some(nonce) {
        return Err(Cause::BadToken.because("its nonce is not this sign-in's"));
    }
    let subject = claims["sub"].as_str().unwrap_or_default();
    if !(1..=255).contains(&subject.len()) || subject.contains('\0') {
        return Err(Cause::BadToken.because("it names no subject"));
    }
    Ok(())
}

/// The ID token's claims win, and `email_verified` counts only for the address that it came with.
pub(super) fn merge_userinfo(mut signed: Value, mut userinfo: Value) -> Result<Value> {
    if userinfo["sub"] != signed["sub"] {
        return Err(Cause::BadToken.because("userinfo tells of another subject"));
    }
    if signed["email"] != userinfo["email"] {
        let with_other_email = if signed["email"].is_string() {
            &mut userinfo
        } else {
            &mut signed
        };
        if let Some(claims) = with_other_email.as_object_mut() {
            claims.remove("email_verified");
        }
    }
    for (name, value) in signed.as_object().into_iter().flatten() {
        userinfo[name] = value.clone();
    }
    Ok(userinfo)
}

/// The items of a claim that may be one value or a list.
pub(super) fn one_or_many(claim: &Value) -> &[Value] {
    match claim {
        Value::Array(items) => items,
        single => std::slice::from_ref(single),
    }
}

/// `None` unless the JWK is a public key for signatures, with the id that the token names, if any.
fn signing_key(jwk: &Value, key_id: Option<&str>) -> Option<DecodingKey> {
    if jwk["use"] == "enc" || key_id.is_some_and(|id| jwk["kid"] != id) {
        return None;
    }
    let jwk = serde_json::from_value(jwk.clone()).ok()?;
    let key = DecodingKey::from_jwk(&jwk).ok()?;
    (key.family() != AlgorithmFamily::Hmac).then_some(key)
}

/// A token with several audiences must name the client as its authorized party.
fn is_meant_for(claims: &Value, client_id: &str) -> bool {
    let audience = one_or_many(&claims["aud"]);
    let is_authorized_party = match claims["azp"].as_str() {
        Some(party) => party == client_id,
        None => audience.len() == 1,
    };
    is_authorized_party && audience.iter().any(|name| name == client_id)
}

fn check_lifetime(claims: &Value, now: Timestamp) -> Result<()> {
    let now = now.seconds() as f64;
    let is_unexpired = claims["exp"].as_f64().is_some_and(|end| now < end + SKEW);
    if !is_unexpired {
        return Err(Cause::BadToken.because("it has expired"));
    }
    let has_passed = |time: f64| time <= now + SKEW;
    let is_issued = claims["iat"].as_f64().is_some_and(has_passed);
    let has_started = claims["nbf"].as_f64().is_none_or(has_passed);
    if !is_issued || !has_started {
        return Err(Cause::BadToken.because("it is not valid yet"));
    }
    Ok(())
}
