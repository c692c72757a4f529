//! Password hashes that other products made. They are verified, and never written.

use std::num::NonZero;

use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::alphabet::BCRYPT;
use base64::engine::general_purpose::{GeneralPurpose, NO_PAD};
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use subtle::ConstantTimeEq;

use super::crypt;
use crate::model::unhex;

const COSTLY: &str = "its password hash names a cost that is too high";
const DAMAGED: &str = "its password hash is damaged";
const UNKNOWN: &str = "its password is no hash of a kind that Doorward knows";
const SUN_MD5: &str =
    "its password hash is SunMD5, which Doorward cannot check; make it anew with htpasswd -B";

const MAX_HASH_BYTES: usize = 1024;
const MAX_MEMORY_BYTES: u128 = 256 << 20;
/// Several passwords would match a shorter sum.
const MIN_SUM_BYTES: usize = 8;
const MAX_CRYPT_ROUNDS: u32 = 1_000_000;
/// The time of SHA-crypt, sha1crypt and md5-crypt grows with the password's length, which
/// `htpasswd` holds to this.
const CRYPT_PASSWORD_BYTES: usize = 256;

/// Some libraries leave bits set at the end of a salt.
const BCRYPT_BASE64: GeneralPurpose =
    GeneralPurpose::new(&BCRYPT, NO_PAD.with_decode_allow_trailing_bits(true));

type Result<T> = std::result::Result<T, &'static str>;

/// A hash whose form and cost have been checked.
pub(in crate::identity) struct Foreign {
    scheme: Scheme,
    salt: Vec<u8>,
    sum: Vec<u8>,
}

enum Scheme {
    Argon2,
    Bcrypt {
        cost: u32,
    },
    /// bcrypt of the password's HMAC, which lifts the limit of 72 bytes.
    BcryptSha256 {
        cost: u32,
    },
    Bigcrypt,
    Bsdi {
        rounds: u32,
    },
    Des,
    GostYescrypt {
        params: yescrypt::Params,
        setting: String,
    },
    Md5Crypt {
        prefix: &'static str,
    },
    Nt,
    Pbkdf2 {
        hmac: aws_lc_rs::pbkdf2::Algorithm,
        rounds: NonZero<u32>,
    },
    Pbkdf2Sha224 {
        rounds: NonZero<u32>,
    },
    Scrypt(scrypt::Params),
    Sha1,
    Sha1Crypt {
        rounds: u32,
    },
    Sha256Crypt(sha_crypt::Params),
    Sha512Crypt(sha_crypt::Params),
    Yescrypt(yescrypt::Params),
}

impl Foreign {
    /// Refuses a cost that would let one sign-in hold a worker for many seconds.
    pub fn parse(text: &str) -> Result<Self> {
        if text.len() > MAX_HASH_BYTES || text.contains('\0') {
            return Err(DAMAGED);
        }
        let parts: Vec<&str> = text.split('$').collect();
        match parts[..] {
            ["", "argon2id" | "argon2i" | "argon2d", ..] => parse_argon2(text),
            ["", "2a" | "2b" | "2x" | "2y", cost, rest] => {
                let cost = check_cost(cost, 4, 15)?;
                let (salt, sum) = rest.split_at_checked(22).ok_or(DAMAGED)?;
                parse_bcrypt(Scheme::Bcrypt { cost }, salt, sum)
            }
            ["", "bcrypt-sha256", settings, salt, sum] => {
                let rest = settings.strip_prefix("v=2,t=2").ok_or(DAMAGED)?;
                let (_, cost) = rest.split_once(",r=").ok_or(DAMAGED)?;
                let cost = check_cost(cost, 4, 15)?;
                parse_bcrypt(Scheme::BcryptSha256 { cost }, salt, sum)
            }
            ["", "1", salt, sum] => parse_md5_crypt("$1$", salt, sum),
            ["", "apr1", salt, sum] => parse_md5_crypt("$apr1$", salt, sum),
            ["", kind @ ("5" | "6"), salt, sum] if !salt.starts_with("rounds=") => {
                parse_sha_crypt(kind, "rounds=5000", salt, sum)
            }
            ["", kind @ ("5" | "6"), rounds, salt, sum] => parse_sha_crypt(kind, rounds, salt, sum),
            ["", "7", settings, sum] => parse_crypt_scrypt(settings, sum),
            ["", "scrypt", settings, salt, sum] => parse_scrypt(settings, salt, sum),
            ["", "y", settings, salt, sum] => parse_yescrypt(settings, salt, sum, Scheme::Yescrypt),
            ["", "gy", settings, salt, sum] => {
                let setting = format!("$gy${settings}${salt}");
                let scheme = |params| Scheme::GostYescrypt { params, setting };
                parse_yescrypt(settings, salt, sum, scheme)
            }
            ["", "sha1", rounds, salt, sum] => parse_sha1_crypt(rounds, salt, sum),
            ["", "3", "", sum] => Ok(Self::new(Scheme::Nt, [], of_length(unhex(sum), 16)?)),
            ["", kind, rounds, salt, sum] if kind.starts_with("pbkdf2") => {
                parse_pbkdf2(kind, rounds, salt, sum)
            }
            [
                "",
                "1" | "2a" | "2b" | "2x" | "2y" | "5" | "6" | "7" | "apr1" | "y",
                ..,
            ] => Err(DAMAGED),
            ["", "3" | "gy" | "sha1", ..] => Err(DAMAGED),
            _ if text.starts_with("$md5") => Err(SUN_MD5),
            _ if let Some(encoded) = text.strip_prefix("{SHA}") => {
                let hash = parse_sha1(encoded)?;
                hash.salt.is_empty().then_some(hash).ok_or(DAMAGED)
            }
            _ if let Some(encoded) = text.strip_prefix("{SSHA}") => parse_sha1(encoded),
            _ if let Some(salt_and_sum) = text.strip_prefix("scrypt:") => {
                parse_hex_scrypt(salt_and_sum)
            }
            _ if let Some(digits) = text.strip_prefix('_') => parse_bsdi(digits),
            _ => parse_des(text),
        }
    }

    /// `None` for Argon2, which runs in a worker's own memory.
    pub fn verify(&self, password: &[u8]) -> Option<bool> {
        if matches!(self.scheme, Scheme::Argon2) {
            return None;
        }
        let computed = self.compute(password);
        Some(computed.is_some_and(|sum| sum.ct_eq(&self.sum).into()))
    }

    /// bcrypt reads 72 bytes and repeats what ends at a NUL, and HMAC pads its key with NULs. DES
    /// pads too, and reads 7 bits of each byte. What a hash did not check must not become the
    /// password.
    pub fn checks_all_of(&self, password: &[u8]) -> bool {
        let suits_des = password.is_ascii() && !password.contains(&0);
        match self.scheme {
            Scheme::Bcrypt { .. } => password.len() < 72 && !password.contains(&0),
            Scheme::Bigcrypt => suits_des && password.len() < crypt::BIGCRYPT_BYTES,
            Scheme::Bsdi { .. } => suits_des,
            Scheme::Des => suits_des && password.len() < crypt::DES_BYTES,
            Scheme::Pbkdf2 { .. }
            | Scheme::Pbkdf2Sha224 { .. }
            | Scheme::Scrypt(_)
            | Scheme::Sha1Crypt { .. } => !password.ends_with(&[0]),
            _ => true,
        }
    }

    /// Whether this is the traditional DES crypt, which ignores all but the start of a password.
    pub fn is_des(&self) -> bool {
        matches!(self.scheme, Scheme::Des)
    }

    fn new(scheme: Scheme, salt: impl Into<Vec<u8>>, sum: Vec<u8>) -> Self {
        let salt = salt.into();
        Self { scheme, salt, sum }
    }

    fn compute(&self, password: &[u8]) -> Option<Vec<u8>> {
        let salt = &self.salt[..];
        let mut sum = vec![0; self.sum.len()];
        match self.scheme {
            Scheme::Argon2 => return None,
            Scheme::Md5Crypt { .. }
            | Scheme::Sha1Crypt { .. }
            | Scheme::Sha256Crypt(_)
            | Scheme::Sha512Crypt(_)
                if password.len() > CRYPT_PASSWORD_BYTES =>
            {
                return None;
            }
            Scheme::Bcrypt { cost } => sum = bcrypt_sum(password, salt, cost)?,
            Scheme::BcryptSha256 { cost } => {
                let key = hmac::Key::new(hmac::HMAC_SHA256, BCRYPT_BASE64.encode(salt).as_bytes());
                let mac = BASE64_STANDARD.encode(hmac::sign(&key, password));
                sum = bcrypt_sum(mac.as_bytes(), salt, cost)?;
            }
            Scheme::Bigcrypt => sum = crypt::bigcrypt(password, salt)?,
            Scheme::Bsdi { rounds } => sum = crypt::bsdi(password, salt, rounds)?,
            Scheme::Des => sum = crypt::des(password, salt)?,
            Scheme::GostYescrypt {
                params,
                ref setting,
            } => {
                yescrypt::yescrypt(password, salt, &params, &mut sum).ok()?;
                sum = crypt::gost(password, setting, &sum)?;
            }
            Scheme::Nt => sum = crypt::nt(password),
            Scheme::Md5Crypt { prefix } => {
                sum = crypt::md5_crypt(password, prefix.as_bytes(), salt)
            }
            Scheme::Pbkdf2 { hmac, rounds } => {
                aws_lc_rs::pbkdf2::derive(hmac, rounds, salt, password, &mut sum);
            }
            Scheme::Pbkdf2Sha224 { rounds } => {
                pbkdf2::pbkdf2_hmac::<sha2::Sha224>(password, salt, rounds.get(), &mut sum);
            }
            Scheme::Scrypt(params) => scrypt::scrypt(password, salt, &params, &mut sum).ok()?,
            Scheme::Sha1 => {
                let mut context = digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY);
                context.update(password);
                context.update(salt);
                sum = context.finish().as_ref().to_vec();
            }
            Scheme::Sha1Crypt { rounds } => sum = crypt::sha1(password, salt, rounds)?,
            Scheme::Sha256Crypt(rounds) => sum = crypt::sha256(password, salt, rounds),
            Scheme::Sha512Crypt(rounds) => sum = crypt::sha512(password, salt, rounds),
            Scheme::Yescrypt(params) => {
                yescrypt::yescrypt(password, salt, &params, &mut sum).ok()?
            }
        }
        Some(sum)
    }
}

fn parse_argon2(text: &str) -> Result<Foreign> {
    let hash = argon2::PasswordHash::new(text).map_err(|_| DAMAGED)?;
    if hash.hash.is_none() || hash.salt.is_none() {
        return Err(DAMAGED);
    }
    let params = argon2::Params::try_from(&hash).map_err(|_| DAMAGED)?;
    if u128::from(params.m_cost()) * 1024 > MAX_MEMORY_BYTES || params.t_cost() > 10 {
        return Err(COSTLY);
    }
    Ok(Foreign::new(Scheme::Argon2, [], Vec::new()))
}

fn parse_bcrypt(scheme: Scheme, salt: &str, sum: &str) -> Result<Foreign> {
    let salt = of_length(BCRYPT_BASE64.decode(salt).ok(), 16)?;
    let sum = of_length(BCRYPT_BASE64.decode(sum).ok(), 23)?;
    Ok(Foreign::new(scheme, salt, sum))
}

fn bcrypt_sum(password: &[u8], salt: &[u8], cost: u32) -> Option<Vec<u8>> {
    let salt = salt.try_into().ok()?;
    let hash = bcrypt::hash_with_salt(password, cost, salt).ok()?;
    let text = hash.format_for_version(bcrypt::Version::TwoB);
    BCRYPT_BASE64.decode(&text[text.len() - 31..]).ok()
}

fn parse_md5_crypt(prefix: &'static str, salt: &str, sum: &str) -> Result<Foreign> {
    if salt.len() > 8 {
        return Err(DAMAGED);
    }
    let sum = of_length(crypt::decode(sum), 16)?;
    Ok(Foreign::new(Scheme::Md5Crypt { prefix }, salt, sum))
}

/// `kind` is `5` for SHA-256 and `6` for SHA-512.
fn parse_sha_crypt(kind: &str, rounds: &str, salt: &str, sum: &str) -> Result<Foreign> {
    if salt.len() > 16 {
        return Err(DAMAGED);
    }
    let rounds = rounds.strip_prefix("rounds=").ok_or(DAMAGED)?;
    let rounds = check_cost(rounds, 1000, MAX_CRYPT_ROUNDS)?;
    let rounds = sha_crypt::Params::new(rounds).map_err(|_| DAMAGED)?;
    let (scheme, length) = match kind {
        "5" => (Scheme::Sha256Crypt(rounds), 32),
        _ => (Scheme::Sha512Crypt(rounds), 64),
    };
    let sum = of_length(crypt::decode(sum), length)?;
    Ok(Foreign::new(scheme, salt, sum))
}

/// The sum, and then the salt if there is one.
fn parse_sha1(encoded: &str) -> Result<Foreign> {
    let bytes = BASE64_STANDARD.decode(encoded).map_err(|_| DAMAGED)?;
    let (sum, salt) = bytes.split_at_checked(20).ok_or(DAMAGED)?;
    Ok(Foreign::new(Scheme::Sha1, salt, sum.to_vec()))
}

fn parse_pbkdf2(kind: &str, rounds: &str, salt: &str, sum: &str) -> Result<Foreign> {
    use aws_lc_rs::pbkdf2::{
        PBKDF2_HMAC_SHA1, PBKDF2_HMAC_SHA256, PBKDF2_HMAC_SHA384, PBKDF2_HMAC_SHA512,
    };

    let rounds = check_cost(rounds, 1, 2_000_000)?;
    let rounds = NonZero::new(rounds).ok_or(DAMAGED)?;
    let with = |hmac| Scheme::Pbkdf2 { hmac, rounds };
    let scheme = match kind {
        "pbkdf2" | "pbkdf2-sha1" => with(PBKDF2_HMAC_SHA1),
        "pbkdf2-sha224" => Scheme::Pbkdf2Sha224 { rounds },
        "pbkdf2-sha256" => with(PBKDF2_HMAC_SHA256),
        "pbkdf2-sha384" => with(PBKDF2_HMAC_SHA384),
        "pbkdf2-sha512" => with(PBKDF2_HMAC_SHA512),
        _ => return Err(UNKNOWN),
    };
    let hash = with_base64(scheme, salt, sum)?;
    // Each further block of the sum takes all the rounds again.
    if hash.sum.len() > 64 {
        return Err(COSTLY);
    }
    Ok(hash)
}

/// `settings` is like `ln=16,r=8,p=1`.
fn parse_scrypt(settings: &str, salt: &str, sum: &str) -> Result<Foreign> {
    let setting = |name| {
        let value = settings.split(',').find_map(|pair| pair.strip_prefix(name));
        check_cost(value.ok_or(DAMAGED)?, 1, u32::MAX)
    };
    let scheme = scrypt_scheme(setting("ln=")?, setting("r=")?, setting("p=")?)?;
    with_base64(scheme, salt, sum)
}

/// `settings` is one digit for N, five each for r and p, and then the salt.
fn parse_crypt_scrypt(settings: &str, sum: &str) -> Result<Foreign> {
    let (costs, salt) = settings.as_bytes().split_at_checked(11).ok_or(DAMAGED)?;
    let log_n = crypt::number(&costs[..1]).ok_or(DAMAGED)?;
    let r = crypt::number(&costs[1..6]).ok_or(DAMAGED)?;
    let p = crypt::number(&costs[6..]).ok_or(DAMAGED)?;
    let scheme = scrypt_scheme(log_n, r, p)?;
    let sum = of_length(crypt::decode(sum), 32)?;
    Ok(Foreign::new(scheme, salt, sum))
}

/// `SALT:SUM`, at the default cost of Node.js.
fn parse_hex_scrypt(salt_and_sum: &str) -> Result<Foreign> {
    let (salt, sum) = salt_and_sum.split_once(':').ok_or(DAMAGED)?;
    let salt = unhex(salt).ok_or(DAMAGED)?;
    let sum = of_length(unhex(sum), 64)?;
    Ok(Foreign::new(scrypt_scheme(14, 8, 1)?, salt, sum))
}

fn scrypt_scheme(log_n: u32, r: u32, p: u32) -> Result<Scheme> {
    if log_n == 0 || r == 0 || p == 0 {
        return Err(DAMAGED);
    }
    if log_n > 32 || p > 16 {
        return Err(COSTLY);
    }
    let memory = (128 * u128::from(r)) << log_n;
    if memory > MAX_MEMORY_BYTES || memory * u128::from(p) > 4 * MAX_MEMORY_BYTES || r > 1024 {
        return Err(COSTLY);
    }
    let params = scrypt::Params::new(log_n as u8, r, p).map_err(|_| DAMAGED)?;
    Ok(Scheme::Scrypt(params))
}

fn parse_yescrypt(
    settings: &str,
    salt: &str,
    sum: &str,
    scheme: impl FnOnce(yescrypt::Params) -> Scheme,
) -> Result<Foreign> {
    // Three digits name the mode, N and r. Any more add passes, and crypt(3) never writes them.
    if settings.len() > 3 {
        return Err(COSTLY);
    }
    let params: yescrypt::Params = settings.parse().map_err(|_| DAMAGED)?;
    if 128 * u128::from(params.r()) * u128::from(params.n()) > MAX_MEMORY_BYTES {
        return Err(COSTLY);
    }
    let salt = crypt::decode(salt).ok_or(DAMAGED)?;
    let sum = of_length(crypt::decode(sum), 32)?;
    Ok(Foreign::new(scheme(params), salt, sum))
}

/// For a salt and a sum in base 64, where `.` may stand for `+`.
fn with_base64(scheme: Scheme, salt: &str, sum: &str) -> Result<Foreign> {
    let decode = |text: &str| {
        let standard = text.replace('.', "+");
        BASE64_STANDARD_NO_PAD.decode(standard).map_err(|_| DAMAGED)
    };
    let salt = decode(salt)?;
    let sum = decode(sum)?;
    if sum.len() < MIN_SUM_BYTES {
        return Err(DAMAGED);
    }
    Ok(Foreign::new(scheme, salt, sum))
}

/// Two digits of salt, and one sum or, for bigcrypt, several. No prefix marks these.
fn parse_des(text: &str) -> Result<Foreign> {
    let (salt, sums) = text.split_at_checked(2).ok_or(UNKNOWN)?;
    if !crypt::is_digits(salt) || !crypt::is_des_sums(sums) {
        return Err(UNKNOWN);
    }
    let scheme = match sums.len() / crypt::DES_DIGITS {
        1 => Scheme::Des,
        count if count * crypt::DES_BYTES <= crypt::BIGCRYPT_BYTES => Scheme::Bigcrypt,
        _ => return Err(UNKNOWN),
    };
    Ok(Foreign::new(scheme, salt, sums.into()))
}

/// Four digits each for the rounds and the salt, and then the sum.
fn parse_bsdi(digits: &str) -> Result<Foreign> {
    let (settings, sum) = digits.split_at_checked(8).ok_or(UNKNOWN)?;
    if !crypt::is_digits(settings) || sum.len() != crypt::DES_DIGITS || !crypt::is_des_sums(sum) {
        return Err(UNKNOWN);
    }
    let (rounds, salt) = settings.split_at(4);
    match crypt::number(rounds.as_bytes()) {
        None | Some(0) => Err(DAMAGED),
        Some(rounds) if rounds > MAX_CRYPT_ROUNDS => Err(COSTLY),
        Some(rounds) => Ok(Foreign::new(Scheme::Bsdi { rounds }, salt, sum.into())),
    }
}

fn parse_sha1_crypt(rounds: &str, salt: &str, sum: &str) -> Result<Foreign> {
    let rounds = check_cost(rounds, 1, MAX_CRYPT_ROUNDS)?;
    let is_salt = (1..=64).contains(&salt.len()) && crypt::is_digits(salt);
    let is_sum = sum.len() == crypt::SHA1_DIGITS && crypt::is_digits(sum);
    if !is_salt || !is_sum {
        return Err(DAMAGED);
    }
    Ok(Foreign::new(Scheme::Sha1Crypt { rounds }, salt, sum.into()))
}

fn of_length(bytes: Option<Vec<u8>>, length: usize) -> Result<Vec<u8>> {
    bytes.filter(|bytes| bytes.len() == length).ok_or(DAMAGED)
}

fn check_cost(cost: &str, least: u32, most: u32) -> Result<u32> {
    match cost.parse::<u32>() {
        Ok(cost) if cost > most => Err(COSTLY),
        Ok(cost) if cost >= least => Ok(cost),
        _ => Err(DAMAGED),
    }
}

/// No text is the hash of a password that it was not made from. Only the quick kinds are computed.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_hash(text: &str) {
    if let Ok(hash) = Foreign::parse(text)
        && matches!(
            hash.scheme,
            Scheme::Md5Crypt { .. } | Scheme::Nt | Scheme::Sha1
        )
    {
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
            "_zzzzsaltLXKE4peqNCg",
            &format!("$sha1$1000001$salt${}", "a".repeat(28)),
            &format!("$gy$jZT$salt${}", "a".repeat(43)),
            "$pbkdf2-sha512$999999999$c2FsdA$c2FsdHNhbHRzYWx0c2FsdA",
            "$scrypt$ln=30,r=8,p=1$c2FsdA$c2FsdHNhbHRzYWx0c2FsdA",
            "$scrypt$ln=16,r=8,p=999$c2FsdA$c2FsdHNhbHRzYWx0c2FsdA",
            &format!("$y$jZT$salt${}", "a".repeat(43)),
            &format!("$7$zU..../....salt${}", "a".repeat(43)),
            &format!(
                "$bcrypt-sha256$v=2,t=2b,r=31${}${}",
                "a".repeat(22),
                "a".repeat(31)
            ),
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
            format!("$y$j/.$salt${}", "a".repeat(43)),
            format!("$gy$j/.$salt${}", "a".repeat(43)),
            "abNANd1rDfiNc".into(),
            "_/...saltLXKE4peqNCg".into(),
            "$sha1$2$saltsalt$Afd9xS7u8w4h.ywETK2u0ha2i2TG".into(),
            "$3$$878d8014606cda29677a44efa1353fc7".into(),
            "$pbkdf2$2$c2FsdA$c2FsdHNhbHRzYWx0c2FsdA".into(),
            "$scrypt$ln=2,r=1,p=1$c2FsdA$c2FsdHNhbHRzYWx0c2FsdA".into(),
        ];
        let mut rng = fastrand::Rng::with_seed(9);
        let mut parsed = 0;
        for _ in 0..300 {
            let mut hash = rng.choice(&hashes).unwrap().clone();
            let at = rng.usize(3..hash.len());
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
