//! Checks the claims of an OpenID Connect ID token, of the userinfo beside it, and of a logout
//! token.

use std::time::Duration;

use serde_json::Value;

use super::issuer::Issuer;
use crate::model::{MINUTE, Secret, Timestamp};
use crate::outside::dial::{Cause, Result};

/// How far the provider's clock may be off, in seconds.
const SKEW: f64 = 60.0;
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
/// How long after it was issued a logout token is taken.
const LOGOUT_LIFE: Duration = Duration::from_secs(600);

/// What a valid logout token says.
pub(crate) struct Logout {
    pub id: String,
    pub ended: Ended,
    /// By then, the token is refused for its age.
    pub void_at: Timestamp,
}

/// Whose sign-in a logout token ends.
pub(crate) enum Ended {
    Subject(String),
    /// One session at the provider, by its `sid`.
    Session(String),
}

pub(in crate::outside) fn check_claims(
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
    subject(claims)?;
    Ok(())
}

fn subject(claims: &Value) -> Result<&str> {
    let subject = claims["sub"].as_str().unwrap_or_default();
    if !(1..=255).contains(&subject.len()) || subject.contains('\0') {
        return Err(Cause::BadToken.because("it names no subject"));
    }
    Ok(subject)
}

pub(in crate::outside) fn sid(claims: &Value) -> Option<&str> {
    claims["sid"].as_str().filter(|sid| !sid.is_empty())
}

fn ended(claims: &Value) -> Result<Ended> {
    if !claims["sub"].is_null() {
        return Ok(Ended::Subject(subject(claims)?.into()));
    }
    let sid = sid(claims).ok_or_else(|| Cause::BadToken.because("it has neither sub nor sid"))?;
    Ok(Ended::Session(sid.into()))
}

pub(in crate::outside) fn check_logout(
    claims: &Value,
    issuer: Issuer<'_>,
    client_id: &str,
    now: Timestamp,
) -> Result<Logout> {
    let is_for_client = one_or_many(&claims["aud"]).iter().any(|it| it == client_id);
    if !issuer.issued(claims) || !is_for_client {
        return Err(Cause::BadToken.because("it has another issuer or audience"));
    }
    if !claims["events"][LOGOUT_EVENT].is_object() || !claims["nonce"].is_null() {
        return Err(Cause::BadToken.because("it is no logout token"));
    }
    let seconds = now.seconds() as f64;
    let recent = seconds - LOGOUT_LIFE.as_secs_f64()..=seconds + SKEW;
    let is_recent = claims["iat"]
        .as_f64()
        .is_some_and(|at| recent.contains(&at));
    let has_expired = claims["exp"]
        .as_f64()
        .is_some_and(|end| end + SKEW <= seconds);
    if !is_recent || has_expired {
        return Err(Cause::BadToken.because("it has expired, or is not valid yet"));
    }
    let id = claims["jti"].as_str();
    let id = id.ok_or_else(|| Cause::BadToken.because("it has no jti"))?;
    Ok(Logout {
        id: id.into(),
        ended: ended(claims)?,
        void_at: now + LOGOUT_LIFE + MINUTE * 2,
    })
}

/// Signed userinfo need not name its issuer or audience, but must name no other.
pub(in crate::outside) fn check_signed_userinfo(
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
pub(in crate::outside) fn merge_userinfo(mut signed: Value, mut userinfo: Value) -> Result<Value> {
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
pub(in crate::outside) fn one_or_many(claim: &Value) -> &[Value] {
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
