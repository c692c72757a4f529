//! What the hashes of crypt(3) have in common: a base 64 of their own, and sums whose bytes are
//! written out of order.

use hmac::{Hmac, KeyInit, Mac};
use md4::Md4;
use md5::{Digest, Md5};
use streebog::Streebog256;
use zeroize::Zeroizing;

const DIGITS: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

pub(super) const DES_DIGITS: usize = 11;
pub(super) const SHA1_DIGITS: usize = 28;
/// How much of a password one sum of DES covers.
pub(super) const DES_BYTES: usize = 8;
pub(super) const BIGCRYPT_BYTES: usize = 128;

// The order in which each sum is written: in threes, the most significant byte first.
const MD5_ORDER: [usize; 16] = [0, 6, 12, 1, 7, 13, 2, 8, 14, 3, 9, 15, 4, 10, 5, 11];
const SHA256_ORDER: [usize; 32] = [
    0, 10, 20, 21, 1, 11, 12, 22, 2, 3, 13, 23, 24, 4, 14, 15, 25, 5, 6, 16, 26, 27, 7, 17, 18, 28,
    8, 9, 19, 29, 31, 30,
];
const SHA512_ORDER: [usize; 64] = [
    0, 21, 42, 22, 43, 1, 44, 2, 23, 3, 24, 45, 25, 46, 4, 47, 5, 26, 6, 27, 48, 28, 49, 7, 50, 8,
    29, 9, 30, 51, 31, 52, 10, 53, 11, 32, 12, 33, 54, 34, 55, 13, 56, 14, 35, 15, 36, 57, 37, 58,
    16, 59, 17, 38, 18, 39, 60, 40, 61, 19, 62, 20, 41, 63,
];

/// A number of at most five digits, the lowest first.
pub(super) fn number(digits: &[u8]) -> Option<u32> {
    let mut number = 0;
    for digit in digits.iter().rev() {
        let value = DIGITS.iter().position(|known| known == digit)?;
        number = number << 6 | value as u32;
    }
    Some(number)
}

pub(super) fn is_digits(text: &str) -> bool {
    text.bytes().all(|digit| DIGITS.contains(&digit))
}

/// Whether the text is one or more sums of DES, whose 11 digits each have two bits to spare.
pub(super) fn is_des_sums(text: &str) -> bool {
    let is_sum = |sum: &[u8]| {
        let last = sum.get(DES_DIGITS - 1..).filter(|last| !last.is_empty());
        last.and_then(number).is_some_and(|last| last % 4 == 0)
    };
    !text.is_empty() && is_digits(text) && text.as_bytes().chunks(DES_DIGITS).all(is_sum)
}

pub(super) fn decode(text: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    for group in text.as_bytes().chunks(4) {
        if group.len() == 1 {
            return None;
        }
        let value = number(group)?;
        bytes.extend(&value.to_le_bytes()[..group.len() - 1]);
    }
    Some(bytes)
}

// The crate's own verifier takes no salt with a character like `_`, which crypt(3) allows.
pub(super) fn sha256(password: &[u8], salt: &[u8], rounds: sha_crypt::Params) -> Vec<u8> {
    let sum = sha_crypt::sha256_crypt(password, salt, rounds);
    as_written(&sum, &SHA256_ORDER)
}

pub(super) fn sha512(password: &[u8], salt: &[u8], rounds: sha_crypt::Params) -> Vec<u8> {
    let sum = sha_crypt::sha512_crypt(password, salt, rounds);
    as_written(&sum, &SHA512_ORDER)
}

/// md5-crypt, which no well-kept crate offers. `prefix` is `$1$`, or `$apr1$` for Apache's variant.
pub(super) fn md5_crypt(password: &[u8], prefix: &[u8], salt: &[u8]) -> Vec<u8> {
    let alternate = md5(&[password, salt, password]);
    let filler: Vec<u8> = alternate.into_iter().cycle().take(password.len()).collect();

    // One byte for each bit of the password's length, lowest first.
    let mut length_bytes = Vec::new();
    let mut length = password.len();
    while length > 0 {
        length_bytes.push(if length & 1 == 1 { 0 } else { password[0] });
        length >>= 1;
    }

    let mut sum = md5(&[password, prefix, salt, &filler, &length_bytes]);
    for round in 0..1000 {
        let is_odd = round % 2 == 1;
        let first = if is_odd { password } else { &sum[..] };
        let second = if round % 3 > 0 { salt } else { b"" };
        let third = if round % 7 > 0 { password } else { b"" };
        let last = if is_odd { &sum[..] } else { password };
        sum = md5(&[first, second, third, last]);
    }
    as_written(&sum, &MD5_ORDER)
}

// The next four return the sum's digits. Their crate's own verifier does not compare in constant
// time, and it deprecates making these hashes.

#[expect(deprecated)]
pub(super) fn des(password: &[u8], salt: &[u8]) -> Option<Vec<u8>> {
    let salt = str::from_utf8(salt).ok()?;
    let hash = crypt3_rs::crypt::unix::hash_with(salt, password).ok()?;
    last_digits(&hash, DES_DIGITS)
}

/// DES crypt of each 8 bytes, salted with the start of the sum before.
pub(super) fn bigcrypt(password: &[u8], salt: &[u8]) -> Option<Vec<u8>> {
    let mut sums = Vec::new();
    let mut salt = salt.to_vec();
    for piece in password.chunks(DES_BYTES).take(BIGCRYPT_BYTES / DES_BYTES) {
        let sum = des(piece, &salt)?;
        salt = sum[..2].to_vec();
        sums.extend(sum);
    }
    Some(sums)
}

#[expect(deprecated)]
pub(super) fn bsdi(password: &[u8], salt: &[u8], rounds: u32) -> Option<Vec<u8>> {
    let hash = crypt3_rs::crypt::bsdi::hash_with(setup(salt, rounds)?, password).ok()?;
    last_digits(&hash, DES_DIGITS)
}

pub(super) fn sha1(password: &[u8], salt: &[u8], rounds: u32) -> Option<Vec<u8>> {
    let hash = crypt3_rs::crypt::sha1::hash_with(setup(salt, rounds)?, password).ok()?;
    last_digits(&hash, SHA1_DIGITS)
}

/// crypt(3) widens each byte, where Windows would encode each character.
pub(super) fn nt(password: &[u8]) -> Vec<u8> {
    let mut md4 = Md4::new();
    for &byte in password {
        md4.update([byte, 0]);
    }
    md4.finalize().to_vec()
}

/// What gost-yescrypt makes of yescrypt's sum. `setting` is the hash's text before its last `$`.
pub(super) fn gost(password: &[u8], setting: &str, yescrypt_sum: &[u8]) -> Option<Vec<u8>> {
    let key = Zeroizing::new(Streebog256::digest(password).to_vec());
    let key = Zeroizing::new(gost_hmac(&key, setting.as_bytes())?);
    gost_hmac(&key, yescrypt_sum)
}

fn gost_hmac(key: &[u8], message: &[u8]) -> Option<Vec<u8>> {
    let mut hmac = Hmac::<Streebog256>::new_from_slice(key).ok()?;
    hmac.update(message);
    Some(hmac.finalize().into_bytes().to_vec())
}

fn setup(salt: &[u8], rounds: u32) -> Option<crypt3_rs::HashSetup<'_>> {
    let salt = str::from_utf8(salt).ok()?;
    Some(crypt3_rs::HashSetup::default().salt(salt).rounds(rounds))
}

fn last_digits(hash: &crypt3_rs::Hash, count: usize) -> Option<Vec<u8>> {
    let text = hash.as_str().as_bytes();
    let start = text.len().checked_sub(count)?;
    Some(text[start..].to_vec())
}

/// The bytes that [`decode`] makes of the sum's text.
fn as_written(sum: &[u8], order: &[usize]) -> Vec<u8> {
    let indexes = order.chunks(3).flat_map(|group| group.iter().rev());
    indexes.map(|&index| sum[index]).collect()
}

fn md5(parts: &[&[u8]]) -> [u8; 16] {
    Md5::digest(parts.concat()).into()
}
