//! Verifies that one of a provider's published keys signed a JWT.

use aws_lc_rs::signature::{self, RsaParameters, RsaPublicKeyComponents};
use aws_lc_rs::signature::{UnparsedPublicKey, VerificationAlgorithm};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::Value;

use crate::model::parse_json;
use crate::outside::dial::{Cause, Result};

enum Algorithm {
    Rsa(&'static RsaParameters),
    /// With the name of the curve, as a key gives it.
    Curve(&'static str, &'static dyn VerificationAlgorithm),
}

impl Algorithm {
    /// Shared-secret algorithms and `none` are not among these.
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "RS256" => Self::Rsa(&signature::RSA_PKCS1_2048_8192_SHA256),
            "RS384" => Self::Rsa(&signature::RSA_PKCS1_2048_8192_SHA384),
            "RS512" => Self::Rsa(&signature::RSA_PKCS1_2048_8192_SHA512),
            "PS256" => Self::Rsa(&signature::RSA_PSS_2048_8192_SHA256),
            "PS384" => Self::Rsa(&signature::RSA_PSS_2048_8192_SHA384),
            "PS512" => Self::Rsa(&signature::RSA_PSS_2048_8192_SHA512),
            "ES256" => Self::Curve("P-256", &signature::ECDSA_P256_SHA256_FIXED),
            "ES384" => Self::Curve("P-384", &signature::ECDSA_P384_SHA384_FIXED),
            "ES512" => Self::Curve("P-521", &signature::ECDSA_P521_SHA512_FIXED),
            "EdDSA" | "Ed25519" => Self::Curve("Ed25519", &signature::ED25519),
            _ => return None,
        })
    }

    /// `None` if the key is not of this algorithm's kind, or did not make the signature.
    fn verify(&self, key: &Value, message: &[u8], signature: &[u8]) -> Option<()> {
        match *self {
            Self::Rsa(parameters) => {
                let n = number(key, "n")?;
                let e = number(key, "e")?;
                let key = RsaPublicKeyComponents { n, e };
                key.verify(parameters, message, signature).ok()
            }
            Self::Curve(curve, algorithm) if key["crv"] == curve => {
                let key = UnparsedPublicKey::new(algorithm, point(key)?);
                key.verify(message, signature).ok()
            }
            Self::Curve(..) => None,
        }
    }
}

pub(in crate::outside) fn is_accepted(algorithm: &str) -> bool {
    Algorithm::named(algorithm).is_some()
}

/// Returns the token's claims, of which none has been checked.
pub(in crate::outside) fn verify(token: &str, key_set: &Value) -> Result<Value> {
    let unreadable = || Cause::BadToken.because("its header or its claims cannot be read");
    let parts: Vec<&str> = token.splitn(6, '.').collect();
    if parts.len() == 5 {
        return Err(Cause::BadToken.because("it is encrypted; switch that off at the provider"));
    }
    let [header, claims, signature] = parts[..] else {
        return Err(unreadable());
    };
    let message = format!("{header}.{claims}");
    let header = object(header).ok_or_else(unreadable)?;
    let signature = decode(signature).ok_or_else(unreadable)?;
    if !header["crit"].is_null() {
        return Err(Cause::BadToken.because("its header demands an extension"));
    }
    let name = header["alg"].as_str().unwrap_or_default();
    let Some(algorithm) = Algorithm::named(name) else {
        return Err(Cause::BadToken.because(format!(
            "its algorithm {name} is not accepted; give the provider a signing key"
        )));
    };

    let keys = key_set["keys"].as_array().into_iter().flatten();
    let is_signed = keys
        .filter(|key| key["use"] != "enc")
        .filter(|key| header["kid"].is_null() || header["kid"] == key["kid"])
        .find_map(|key| algorithm.verify(key, message.as_bytes(), &signature));
    is_signed.ok_or_else(|| Cause::BadToken.because("no published key signed it"))?;
    object(claims).ok_or_else(unreadable)
}

fn object(part: &str) -> Option<Value> {
    let value: Value = parse_json(&decode(part)?).ok()?;
    value.is_object().then_some(value)
}

/// Some providers pad what the standard leaves unpadded.
fn decode(text: &str) -> Option<Vec<u8>> {
    let unpadded = text.trim_end_matches('=');
    BASE64_URL_SAFE_NO_PAD.decode(unpadded).ok()
}

/// Without the zero byte that Java puts before a number whose top bit is set.
fn number(key: &Value, name: &str) -> Option<Vec<u8>> {
    let bytes = decode(key[name].as_str()?)?;
    Some(bytes.into_iter().skip_while(|byte| *byte == 0).collect())
}

fn point(key: &Value) -> Option<Vec<u8>> {
    const UNCOMPRESSED: u8 = 4;
    let x = decode(key["x"].as_str()?)?;
    if key["kty"] == "OKP" {
        return Some(x);
    }
    let y = decode(key["y"].as_str()?)?;
    Some([vec![UNCOMPRESSED], x, y].concat())
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::rand::SystemRandom;
    use aws_lc_rs::rsa::KeySize;
    use aws_lc_rs::signature::{EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
    use serde_json::json;

    use super::*;

    fn encode(bytes: impl AsRef<[u8]>) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(bytes)
    }

    /// A token passes, and none does that differs from it in one character.
    fn check(algorithm: &str, key: Value, sign: impl Fn(&[u8]) -> Vec<u8>) {
        let header = encode(json!({ "alg": algorithm }).to_string());
        let message = format!("{header}.{}", encode(r#"{"sub":"ann"}"#));
        let token = format!("{message}.{}", encode(sign(message.as_bytes())));
        let keys = json!({ "keys": [{ "kty": "oct", "k": "a2tr" }, key] });
        assert_eq!(verify(&token, &keys).unwrap()["sub"], "ann", "{algorithm}");

        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let mut changed = token.clone();
            let place = random.usize(..token.len());
            changed.replace_range(place..=place, &random.char('-'..='z').to_string());
            assert_eq!(verify(&changed, &keys).is_ok(), changed == token);
        }
    }

    #[test]
    fn each_accepted_algorithm_verifies() {
        let random = SystemRandom::new();
        for (name, curve, signing) in [
            (
                "ES256",
                "P-256",
                &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
            ),
            (
                "ES384",
                "P-384",
                &signature::ECDSA_P384_SHA384_FIXED_SIGNING,
            ),
            (
                "ES512",
                "P-521",
                &signature::ECDSA_P521_SHA512_FIXED_SIGNING,
            ),
        ] {
            let pair = EcdsaKeyPair::generate(signing).unwrap();
            let point = &pair.public_key().as_ref()[1..];
            let (x, y) = point.split_at(point.len() / 2);
            let key = json!({ "kty": "EC", "crv": curve, "x": encode(x), "y": encode(y) });
            check(name, key, |it| {
                pair.sign(&random, it).unwrap().as_ref().into()
            });
        }

        let pair = Ed25519KeyPair::generate().unwrap();
        for name in ["EdDSA", "Ed25519"] {
            let key = json!({ "kty": "OKP", "crv": "Ed25519", "x": encode(pair.public_key()) });
            check(name, key, |it| pair.sign(it).as_ref().into());
        }

        let pair = RsaKeyPair::generate(KeySize::Rsa2048).unwrap();
        let modulus = pair.public_key().modulus();
        let n = encode([&[0], modulus.big_endian_without_leading_zero()].concat());
        for (name, padding) in [
            ("RS256", &signature::RSA_PKCS1_SHA256),
            ("RS384", &signature::RSA_PKCS1_SHA384),
            ("RS512", &signature::RSA_PKCS1_SHA512),
            ("PS256", &signature::RSA_PSS_SHA256),
            ("PS384", &signature::RSA_PSS_SHA384),
            ("PS512", &signature::RSA_PSS_SHA512),
        ] {
            check(name, json!({ "kty": "RSA", "n": n, "e": "AQAB" }), |it| {
                let mut signed = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &random, it, &mut signed).unwrap();
                signed
            });
        }
    }
}
