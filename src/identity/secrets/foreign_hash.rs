//! Password hashes that other products made. They are verified, and never written.

use aws_lc_rs::digest;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

use crate::model::unhex;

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
        const COSTLY: &str = "its password hash names a cost that is too high";
        const DAMAGED: &str = "its password hash is damaged";
        let is_sum = |sum: &str, length| {
            sum.len() == length
                && sum
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"./".contains(&byte))
        };
        let within = |cost: &str, least: u32, most| match cost.parse::<u32>() {
            Ok(cost) if cost > most => Err(COSTLY),
            Ok(cost) if cost >= least => Ok(()),
            _ => Err(DAMAGED),
        };
        let sha_crypt = |kind, salt: &str, sum| {
            salt.len() <= 16 && is_sum(sum, if kind == "5" { 43 } else { 86 })
        };
        match text.split('$').collect::<Vec<_>>()[..] {
            ["", "argon2id" | "argon2i" | "argon2d", ..] => {
                let hash = argon2::PasswordHash::new(text)
                    .ok()
                    .filter(|hash| hash.hash.is_some() && hash.salt.is_some());
                let params =
                    argon2::Params::try_from(&hash.ok_or(DAMAGED)?).map_err(|_| DAMAGED)?;
                (params.m_cost() <= 256 * 1024 && params.t_cost() <= 10)
                    .then_some(Self::Argon2)
                    .ok_or(COSTLY)
            }
            ["", "2a" | "2b" | "2y", cost, sum] if is_sum(sum, 53) => {
                within(cost, 4, 15).map(|()| Self::Bcrypt(text))
            }
            ["", kind @ ("5" | "6"), salt, sum]
                if sha_crypt(kind, salt, sum) && !salt.starts_with("rounds=") =>
            {
                Ok(Self::ShaCrypt(text))
            }
            ["", kind @ ("5" | "6"), rounds, salt, sum] if sha_crypt(kind, salt, sum) => within(
                rounds.strip_prefix("rounds=").ok_or(DAMAGED)?,
                1000,
                1_000_000,
            )
            .map(|()| Self::ShaCrypt(text)),
            ["", "apr1", salt, sum] if salt.len() <= 8 && is_sum(sum, 22) => {
                Ok(Self::Apr1 { salt, sum })
            }
            ["", "2a" | "2b" | "2y" | "5" | "6" | "apr1", ..] => Err(DAMAGED),
            _ if let Some(sum) = text.strip_prefix("{SHA}") => BASE64_STANDARD
                .decode(sum)
                .ok()
                .filter(|sum| sum.len() == 20)
                .map(Self::Sha1)
                .ok_or(DAMAGED),
            _ if let Some(rest) = text.strip_prefix("scrypt:") => {
                let (salt, key) = rest
                    .split_once(':')
                    .and_then(|(salt, key)| unhex(salt).zip(unhex(key)))
                    .ok_or(DAMAGED)?;
                (key.len() == 64)
                    .then_some(Self::Scrypt { salt, key })
                    .ok_or(DAMAGED)
            }
            _ => Err("its password is no bcrypt, Argon2, scrypt, SHA-crypt, apr1 or {SHA} hash"),
        }
    }

    /// `None` for Argon2, which runs in a worker's own memory.
    pub fn verify(&self, password: &[u8]) -> Option<bool> {
        Some(match self {
            Self::Argon2 => return None,
            Self::Bcrypt(text) => bcrypt::verify(password, text).unwrap_or(false),
            Self::Scrypt { salt, key } => {
                let mut found = [0; 64];
                let params = scrypt::Params::new(14, 8, 1).ok()?;
                scrypt::scrypt(password, salt, &params, &mut found).is_ok()
                    && bool::from(found.ct_eq(key))
            }
            // Its time grows with the password's length, which `htpasswd` holds to 256 bytes.
            Self::ShaCrypt(text) => {
                password.len() <= 256
                    && sha_crypt::PasswordVerifier::<str>::verify_password(
                        &sha_crypt::ShaCrypt::default(),
                        password,
                        text,
                    )
                    .is_ok()
            }
            Self::Apr1 { salt, sum } => {
                password.len() <= 256
                    && bool::from(apr1(password, salt.as_bytes()).ct_eq(sum.as_bytes()))
            }
            Self::Sha1(sum) => digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, password)
                .as_ref()
                .ct_eq(sum)
                .into(),
        })
    }

    /// bcrypt reads 72 bytes and repeats what ends at a NUL. What it did not check must not become the password.
    pub fn checks_all_of(&self, password: &[u8]) -> bool {
        !matches!(self, Self::Bcrypt(_)) || password.len() < 72 && !password.contains(&0)
    }
}

/// Apache's variant of md5-crypt, which no well-kept crate offers.
fn apr1(password: &[u8], salt: &[u8]) -> Vec<u8> {
    let md5 = |parts: &[&[u8]]| -> [u8; 16] { Md5::digest(parts.concat()).into() };
    let filler: Vec<u8> = md5(&[password, salt, password])
        .into_iter()
        .cycle()
        .take(password.len())
        .collect();
    let length_bits = std::iter::successors(Some(password.len()), |rest| Some(rest >> 1))
        .take_while(|rest| *rest > 0);
    let marks: Vec<u8> = length_bits
        .map(|rest| if rest & 1 == 1 { 0 } else { password[0] })
        .collect();
    let mut sum = md5(&[password, b"$apr1$", salt, &filler, &marks]);
    for round in 0..1000 {
        let (first, last) = if round % 2 == 1 {
            (password, &sum[..])
        } else {
            (&sum[..], password)
        };
        sum = md5(&[
            first,
            if round % 3 > 0 { salt } else { b"" },
            if round % 7 > 0 { password } else { b"" },
            last,
        ]);
    }
    const DIGITS: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    let groups: [&[usize]; 6] = [
        &[0, 6, 12],
        &[1, 7, 13],
        &[2, 8, 14],
        &[3, 9, 15],
        &[4, 10, 5],
        &[11],
    ];
    let digits = |group: &[usize]| {
        let value = group
            .iter()
            .fold(0, |value, &index| value << 8 | usize::from(sum[index]));
        (0..=group.len()).map(move |place| DIGITS[value >> (6 * place) & 63])
    };
    groups.into_iter().flat_map(digits).collect()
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
