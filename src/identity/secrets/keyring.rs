//! The secret key: where it comes from, and the keys that are derived from it, one for each purpose.

use std::io::Write;
use std::path::{Path, PathBuf};

use aws_lc_rs::{aead, hkdf, hmac};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use zeroize::Zeroizing;

use crate::config::{Config, long_enough_key, read_text};
use crate::identity::OpenError;
use crate::model::{Secret, hex, random, without_line_ending};
use crate::store::{Store, private_file};

const TAG_DIGITS: usize = 12;

pub(in crate::identity) struct Keyring {
    root: hkdf::Prk,
    tags: hmac::Key,
}

impl Keyring {
    pub fn new(key: &Secret, tag_key: &Secret) -> Self {
        Self { root: root(key), tags: hmac::Key::new(hmac::HMAC_SHA256, tag_key.expose().as_bytes()) }
    }

    pub fn mac(&self, purpose: &str, text: &str) -> Secret {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &*derive(&self.root, purpose, ""));
        hex(hmac::sign(&key, text.as_bytes()).as_ref()).into()
    }

    /// The key that signs an app's tokens, and no other app's.
    pub fn signing_key(&self, app: &str) -> Zeroizing<[u8; 32]> {
        derive(&self.root, "jwt", app)
    }

    /// AES-256-GCM. What is sealed for one purpose and owner opens for no other.
    pub fn seal(&self, purpose: &str, owner: impl ToString, text: &str) -> String {
        let (nonce, mut bytes) = (random::<{ aead::NONCE_LEN }>(), text.as_bytes().to_vec());
        self.sealing_key(purpose)
            .seal_in_place_append_tag(
                aead::Nonce::assume_unique_for_key(nonce),
                aead::Aad::from(owner.to_string()),
                &mut bytes,
            )
            .expect("no text is too long for one message");
        BASE64_URL_SAFE_NO_PAD.encode([&nonce[..], &bytes].concat())
    }

    pub fn open(&self, purpose: &str, owner: impl ToString, sealed: &str) -> Option<Secret> {
        let mut bytes = Zeroizing::new(BASE64_URL_SAFE_NO_PAD.decode(sealed).ok()?);
        let (nonce, rest) = bytes.split_first_chunk_mut()?;
        let nonce = aead::Nonce::assume_unique_for_key(*nonce);
        let text = self.sealing_key(purpose).open_in_place(nonce, aead::Aad::from(owner.to_string()), rest).ok()?;
        str::from_utf8(text).ok().map(Secret::from)
    }

    fn sealing_key(&self, purpose: &str) -> aead::LessSafeKey {
        let key = aead::UnboundKey::new(&aead::AES_256_GCM, &*derive(&self.root, "seal", purpose));
        aead::LessSafeKey::new(key.expect("32 bytes is an AES-256 key"))
    }

    /// 64 hex digits: 208 random bits and a tag. The tag proves nothing about the holder. It lets a flood of invented
    /// tokens be turned away without a query, and tells our tokens from an app's own.
    pub fn opaque_token(&self) -> Secret {
        let body = hex(&random::<26>());
        format!("{body}{}", self.tag(&body).expose()).into()
    }

    pub fn is_opaque_token(&self, token: &str) -> bool {
        let parts = token.split_at_checked(64 - TAG_DIGITS).filter(|_| token.len() == 64);
        parts.is_some_and(|(body, tag)| self.tag(body) == tag.into())
    }

    fn tag(&self, body: &str) -> Secret {
        hex(&hmac::sign(&self.tags, body.as_bytes()).as_ref()[..TAG_DIGITS / 2]).into()
    }
}

fn root(key: &Secret) -> hkdf::Prk {
    hkdf::Salt::new(hkdf::HKDF_SHA256, b"doorward").extract(key.expose().as_bytes())
}

fn derive(root: &hkdf::Prk, purpose: &str, app: &str) -> Zeroizing<[u8; 32]> {
    let mut key = Zeroizing::new([0; 32]);
    let info = [purpose.as_bytes(), b"\0", app.as_bytes()];
    root.expand(&info, hkdf::HKDF_SHA256).and_then(|okm| okm.fill(&mut *key)).expect("32 bytes is one HKDF block");
    key
}

pub(in crate::identity) fn fingerprint(key: &Secret) -> String {
    hex(&*derive(&root(key), "fingerprint", ""))
}

/// The key from the settings, else from the data folder. One is generated only for a database that has never had one.
pub(in crate::identity) fn secret_key(config: &Config, known: Option<&str>) -> Result<Secret, OpenError> {
    let path = config.key_path();
    let key = match &config.secret_key {
        Some(key) => key.clone(),
        None if config.in_memory => Secret::generate(),
        None if known.is_none() => generate(&path).and_then(|()| read(&path))?,
        None if matches!(path.try_exists(), Ok(false)) => {
            return Err(OpenError::KeyMissing { place: Store::place(config), path });
        }
        None => finish_rotation(&path, known).and_then(|()| read(&path))?,
    };
    check(config, &key, known).map(|()| key)
}

/// Where a new key waits while the store is changed over to it.
pub(in crate::identity) fn next_key_path(path: &Path) -> PathBuf {
    path.with_extension("key.new")
}

/// Puts the new key in place if the store is already under it. A crash can come between the two.
pub(in crate::identity) fn finish_rotation(path: &Path, known: Option<&str>) -> Result<(), OpenError> {
    let next = next_key_path(path);
    match read(&next) {
        Ok(key) if known == Some(&fingerprint(&key)) => {
            std::fs::rename(&next, path).map_err(|error| OpenError::KeyFile { path: next, why: error.to_string() })
        }
        _ => Ok(()),
    }
}

pub(in crate::identity) fn check(config: &Config, key: &Secret, known: Option<&str>) -> Result<(), OpenError> {
    if known.is_none_or(|known| known == fingerprint(key)) {
        return Ok(());
    }
    let origin =
        config.secret_key.as_ref().map_or_else(|| config.key_path().display().to_string(), |_| "secret_key".into());
    Err(OpenError::KeyWrong { place: Store::place(config), origin })
}

pub(in crate::identity) fn read(path: &Path) -> Result<Secret, OpenError> {
    let key = read_text(path).map(|text| Secret::from(without_line_ending(&text)));
    key.and_then(|key| long_enough_key(key.expose()).map(|()| key))
        .map_err(|why| OpenError::KeyFile { path: path.to_owned(), why })
}

/// Leaves an existing key alone. The lock gives processes that start together the same one.
pub(in crate::identity) fn generate(path: &Path) -> Result<(), OpenError> {
    if path.metadata().is_ok_and(|file| file.len() > 0) {
        return Ok(());
    }
    let mut file = private_file(path)?;
    let mut fill = || {
        file.lock()?;
        if file.metadata()?.len() == 0 {
            file.write_all(format!("{}\n", Secret::generate().expose()).as_bytes())?;
            file.sync_all()?;
            // The database is useless without the key, so its directory entry must be durable first.
            #[cfg(unix)]
            path.parent().map_or(Ok(()), |folder| std::fs::File::open(folder)?.sync_all())?;
        }
        Ok(())
    };
    fill().map_err(|error: std::io::Error| OpenError::KeyFile { path: path.to_owned(), why: error.to_string() })
}
