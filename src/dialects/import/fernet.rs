//! Opens Fernet tokens, in which Python programs keep TOTP secrets.

use aws_lc_rs::cipher::{AES_128, DecryptionContext, PaddedBlockDecryptingKey, UnboundCipherKey};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE;

use crate::model::Secret;

pub(in crate::dialects) fn key_from_text(text: &str) -> Option<[u8; 32]> {
    BASE64_URL_SAFE.decode(text.trim()).ok()?.try_into().ok()
}

pub(in crate::dialects) fn open(key: &[u8; 32], token: &str) -> Option<Secret> {
    let bytes = BASE64_URL_SAFE.decode(token).ok()?;
    let (signed, mac) = bytes.split_last_chunk::<32>()?;
    hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, &key[..16]), signed, mac).ok()?;
    // A version byte and the time come first.
    let (iv, sealed) = signed.get(9..)?.split_first_chunk::<16>()?;
    let cipher =
        PaddedBlockDecryptingKey::cbc_pkcs7(UnboundCipherKey::new(&AES_128, &key[16..]).ok()?)
            .ok()?;
    let mut sealed = zeroize::Zeroizing::new(sealed.to_vec());
    str::from_utf8(
        cipher
            .decrypt(&mut sealed, DecryptionContext::Iv128(iv.into()))
            .ok()?,
    )
    .ok()
    .map(Secret::from)
}
