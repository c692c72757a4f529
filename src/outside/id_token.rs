//! Checks the claims of an OpenID Connect ID token, and the userinfo beside it.

use serde_json::Value;

use super::dial::{Cause, Result};
use super::issuer::Issuer;
use crate::model::{Secret, Timestamp};

/// How far the provider's clock may be off, in seconds.
const SKEW: f64 = 60.0;

pub(super) fn check_claims(
    claims: &Value,
    issuer: Issuer<'_>,
    client_id: &str,
    nonce: &Secret,
    now: Timestamp,
) -> Result<()> {
    if !issuer.issued(claims) {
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

/// Signed userinfo need not name its issuer or audience, but must name no other.
pub(super) fn check_signed_userinfo(
    userinfo: &Value,
    issuer: Issuer<'_>,
    client_id: &str,
) -> Result<()> {
    let audience = &userinfo["aud"];
    let is_ours = audience.is_null() || one_or_many(audience).iter().any(|it| it == client_id);
    let is_theirs = userinfo["iss"].as_str().is_none_or(|it| issuer.may_be(it));
    if !is_ours || !is_theirs {
        return Err(Cause::BadToken.because("userinfo has another issuer or audience"));
    }
    Ok(())
}

/// The ID token's claims win, and a verification counts only for the address that it came with.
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
            claims.remove("xms_edov");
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
