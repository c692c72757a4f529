//! Opens Fernet tokens, in which Python programs keep TOTP secrets.

use aws_lc_rs::cipher::{AES_128, DecryptionContext, PaddedBlockDecryptingKey, UnboundCipherKey};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE;
use zeroize::Zeroizing;

use crate::model::Secret;

pub(in crate::dialects) fn key_from_text(text: &str) -> Option<[u8; 32]> {
    let bytes = BASE64_URL_SAFE.decode(text.trim()).ok()?;
    bytes.try_into().ok()
}

pub(in crate::dialects) fn open(key: &[u8; 32], token: &str) -> Option<Secret> {
    let (signing_key, encryption_key) = key.split_at(16);
    let bytes = BASE64_URL_SAFE.decode(token).ok()?;
    let (signed, mac) = bytes.split_last_chunk::<32>()?;
    let signing_key = hmac::Key::new(hmac::HMAC_SHA256, signing_key);
    hmac::verify(&signing_key, signed, mac).ok()?;

    // A version byte and the time come first.
    let (iv, ciphertext) = signed.get(9..)?.split_first_chunk::<16>()?;
    let encryption_key = UnboundCipherKey::new(&AES_128, encryption_key).ok()?;
    let cipher = PaddedBlockDecryptingKey::cbc_pkcs7(encryption_key).ok()?;
    let mut buffer = Zeroizing::new(ciphertext.to_vec());
    let context = DecryptionContext::Iv128(iv.into());
    let plaintext = cipher.decrypt(&mut buffer, context).ok()?;
    str::from_utf8(plaintext).ok().map(Secret::from)
}
