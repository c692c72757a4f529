//! Password hashes that other products made. They are verified, and never written.

use aws_lc_rs::digest;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use md5::{Digest, Md5};
use sha_crypt::{PasswordVerifier, ShaCrypt};
use subtle::ConstantTimeEq;

use crate::model::unhex;

const COSTLY: &str = "its password hash names a cost that is too high";
const DAMAGED: &str = "its password hash is damaged";

/// The time of SHA-crypt and apr1 grows with the password's length, which `htpasswd` holds to this.
const CRYPT_PASSWORD_BYTES: usize = 256;

/// A hash whose form and cost have been checked.
pub(in crate::identity) enum Foreign<'a> {
    Argon2,
    Bcrypt(&'a str),
    Scrypt { salt: Vec<u8>, key: Vec<u8> },
    ShaCrypt(&'a str),
    Apr1 { salt: &'a str, sum: &'a str },
    Sha1(Vec<u8>),
}

impl<'a> Foreign<'a> {
    /// Refuses a cost that would let one sign-in hold a worker for many seconds.
    pub fn parse(text: &'a str) -> Result<Self, &'static str> {
        let parts: Vec<&str> = text.split('$').collect();
        match parts[..] {
            ["", "argon2id" | "argon2i" | "argon2d", ..] => Self::parse_argon2(text),
            ["", "2a" | "2b" | "2y", cost, sum] if is_crypt_sum(sum, 53) => {
                check_cost(cost, 4, 15)?;
                Ok(Self::Bcrypt(text))
            }
            ["", kind @ ("5" | "6"), salt, sum]
                if is_sha_crypt(kind, salt, sum) && !salt.starts_with("rounds=") =>
            {
                Ok(Self::ShaCrypt(text))
            }
            ["", kind @ ("5" | "6"), rounds, salt, sum] if is_sha_crypt(kind, salt, sum) => {
                let rounds = rounds.strip_prefix("rounds=").ok_or(DAMAGED)?;
                check_cost(rounds, 1000, 1_000_000)?;
                Ok(Self::ShaCrypt(text))
            }
            ["", "apr1", salt, sum] if salt.len() <= 8 && is_crypt_sum(sum, 22) => {
                Ok(Self::Apr1 { salt, sum })
            }
            ["", "2a" | "2b" | "2y" | "5" | "6" | "apr1", ..] => Err(DAMAGED),
            _ if let Some(encoded) = text.strip_prefix("{SHA}") => Self::parse_sha1(encoded),
            _ if let Some(salt_and_key) = text.strip_prefix("scrypt:") => {
                Self::parse_scrypt(salt_and_key)
            }
            _ => Err("its password is no bcrypt, Argon2, scrypt, SHA-crypt, apr1 or {SHA} hash"),
        }
    }

    fn parse_argon2(text: &str) -> Result<Self, &'static str> {
        let hash = argon2::PasswordHash::new(text).map_err(|_| DAMAGED)?;
        if hash.hash.is_none() || hash.salt.is_none() {
            return Err(DAMAGED);
        }
        let params = argon2::Params::try_from(&hash).map_err(|_| DAMAGED)?;
        if params.m_cost() > 256 * 1024 || params.t_cost() > 10 {
            return Err(COSTLY);
        }
        Ok(Self::Argon2)
    }

    fn parse_sha1(encoded: &str) -> Result<Self, &'static str> {
        match BASE64_STANDARD.decode(encoded) {
            Ok(sum) if sum.len() == 20 => Ok(Self::Sha1(sum)),
            _ => Err(DAMAGED),
        }
    }

    fn parse_scrypt(salt_and_key: &str) -> Result<Self, &'static str> {
        let (salt, key) = salt_and_key.split_once(':').ok_or(DAMAGED)?;
        let salt = unhex(salt).ok_or(DAMAGED)?;
        let key = unhex(key).ok_or(DAMAGED)?;
        if key.len() != 64 {
            return Err(DAMAGED);
        }
        Ok(Self::Scrypt { salt, key })
    }

    /// `None` for Argon2, which runs in a worker's own memory.
    pub fn verify(&self, password: &[u8]) -> Option<bool> {
        let matches = match self {
            Self::Argon2 => return None,
            Self::Bcrypt(text) => bcrypt::verify(password, text).unwrap_or(false),
            Self::Scrypt { salt, key } => {
                let mut derived = [0; 64];
                let params = scrypt::Params::new(14, 8, 1).ok()?;
                scrypt::scrypt(password, salt, &params, &mut derived).is_ok()
                    && bool::from(derived.ct_eq(key))
            }
            Self::ShaCrypt(_) | Self::Apr1 { .. } if password.len() > CRYPT_PASSWORD_BYTES => false,
            Self::ShaCrypt(text) => {
                PasswordVerifier::<str>::verify_password(&ShaCrypt::default(), password, text)
                    .is_ok()
            }
            Self::Apr1 { salt, sum } => {
                apr1(password, salt.as_bytes()).ct_eq(sum.as_bytes()).into()
            }
            Self::Sha1(sum) => {
                let computed = digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, password);
                computed.as_ref().ct_eq(sum).into()
            }
        };
        Some(matches)
    }

    /// bcrypt reads 72 bytes and repeats what ends at a NUL. What it did not check must not become
    /// the password.
    pub fn checks_all_of(&self, password: &[u8]) -> bool {
        match self {
            Self::Bcrypt(_) => password.len() < 72 && !password.contains(&0),
            _ => true,
        }
    }
}

/// Whether `sum` is `length` digits of crypt's base 64.
fn is_crypt_sum(sum: &str, length: usize) -> bool {
    let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"./".contains(&byte);
    sum.len() == length && sum.bytes().all(is_digit)
}

/// `kind` is `5` for SHA-256 and `6` for SHA-512.
fn is_sha_crypt(kind: &str, salt: &str, sum: &str) -> bool {
    let sum_length = if kind == "5" { 43 } else { 86 };
    salt.len() <= 16 && is_crypt_sum(sum, sum_length)
}

fn check_cost(cost: &str, least: u32, most: u32) -> Result<(), &'static str> {
    match cost.parse::<u32>() {
        Ok(cost) if cost > most => Err(COSTLY),
        Ok(cost) if cost >= least => Ok(()),
        _ => Err(DAMAGED),
    }
}

/// Apache's variant of md5-crypt, which no well-kept crate offers.
fn apr1(password: &[u8], salt: &[u8]) -> Vec<u8> {
    let alternate = md5(&[password, salt, password]);
    let filler: Vec<u8> = alternate.into_iter().cycle().take(password.len()).collect();

    // One byte for each bit of the password's length, lowest first.
    let mut length_bytes = Vec::new();
    let mut length = password.len();
    while length > 0 {
        length_bytes.push(if length & 1 == 1 { 0 } else { password[0] });
        length >>= 1;
    }

    let mut sum = md5(&[password, b"$apr1$", salt, &filler, &length_bytes]);
    for round in 0..1000 {
        let is_odd = round % 2 == 1;
        let first = if is_odd { password } else { &sum[..] };
        let second = if round % 3 > 0 { salt } else { b"" };
        let third = if round % 7 > 0 { password } else { b"" };
        let last = if is_odd { &sum[..] } else { password };
        sum = md5(&[first, second, third, last]);
    }
    encode_apr1_sum(&sum)
}

/// Crypt's base 64, with the bytes in md5-crypt's own order.
fn encode_apr1_sum(sum: &[u8; 16]) -> Vec<u8> {
    const DIGITS: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    const GROUPS: [&[usize]; 6] = [
        &[0, 6, 12],
        &[1, 7, 13],
        &[2, 8, 14],
        &[3, 9, 15],
        &[4, 10, 5],
        &[11],
    ];
    let mut encoded = Vec::new();
    for group in GROUPS {
        let mut value = 0;
        for &index in group {
            value = value << 8 | usize::from(sum[index]);
        }
        for _ in 0..=group.len() {
            encoded.push(DIGITS[value & 63]);
            value >>= 6;
        }
    }
    encoded
}

fn md5(parts: &[&[u8]]) -> [u8; 16] {
    Md5::digest(parts.concat()).into()
}

/// No text is the hash of a password that it was not made from. Only the quick kinds are computed.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_hash(text: &str) {
    if let Ok(hash @ (Foreign::Apr1 { .. } | Foreign::Sha1(_))) = Foreign::parse(text) {
        assert_eq!(hash.verify(text.as_bytes()), Some(false));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_absurd_cost_is_refused() {
        let bcrypt = format!("$2b$31${}", "a".repeat(53));
        let sha = format!("$5$rounds=999999999$salt${}", "a".repeat(43));
        for hash in [
            &bcrypt,
            &sha,
            "$argon2id$v=19$m=4000000,t=3,p=4$c2FsdHNhbHQ$c2FsdHNhbHRzYWx0c2FsdA",
        ] {
            assert!(
                Foreign::parse(hash).err().unwrap().contains("too high"),
                "{hash}"
            );
        }
    }

    #[test]
    fn a_damaged_hash_is_refused_or_matches_no_other_password() {
        let hashes = [
            bcrypt::hash("right", 4).unwrap(),
            "{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=".into(),
            format!("$apr1$salt${}", "a".repeat(22)),
        ];
        let mut rng = fastrand::Rng::with_seed(9);
        let mut parsed = 0;
        for _ in 0..300 {
            let mut hash = rng.choice(&hashes).unwrap().clone();
            let at = rng.usize(6..hash.len());
            hash.replace_range(
                at..at + rng.usize(..2),
                rng.choice(["", "$", "a", "é"]).unwrap(),
            );
            if let Ok(foreign) = Foreign::parse(&hash) {
                assert_eq!(foreign.verify(b""), Some(false));
                parsed += 1;
            }
        }
        assert!(parsed > 20);
    }
}
