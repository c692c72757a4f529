//! The keys that are derived from the secret key, one for each purpose.

use aws_lc_rs::{aead, hkdf, hmac};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use zeroize::Zeroizing;

use crate::certificates::vault::Sealer;
use crate::model::{Secret, hex, random};

/// The purpose that the keys of certificates and of their authorities are sealed for.
pub(super) const CERTIFICATE_SECRET: &str = "certificate secret";

const TOKEN_DIGITS: usize = 64;
const TAG_DIGITS: usize = 12;

/// Signs, seals and tags with keys that are derived from the secret key.
pub(in crate::identity) struct Keyring {
    root: hkdf::Prk,
    tags: hmac::Key,
}

impl Keyring {
    pub fn new(key: &Secret, tag_key: &Secret) -> Self {
        Self {
            root: root(key),
            tags: hmac::Key::new(hmac::HMAC_SHA256, tag_key.expose().as_bytes()),
        }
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
        let nonce_bytes = random::<{ aead::NONCE_LEN }>();
        let nonce = aead::Nonce::assume_unique_for_key(nonce_bytes);
        let owner = aead::Aad::from(owner.to_string());
        let mut bytes = text.as_bytes().to_vec();
        self.sealing_key(purpose)
            .seal_in_place_append_tag(nonce, owner, &mut bytes)
            .expect("no text is too long for one message");
        BASE64_URL_SAFE_NO_PAD.encode([&nonce_bytes[..], &bytes].concat())
    }

    pub fn open(&self, purpose: &str, owner: impl ToString, sealed: &str) -> Option<Secret> {
        let mut bytes = Zeroizing::new(BASE64_URL_SAFE_NO_PAD.decode(sealed).ok()?);
        let (nonce, rest) = bytes.split_first_chunk_mut()?;
        let nonce = aead::Nonce::assume_unique_for_key(*nonce);
        let text = self
            .sealing_key(purpose)
            .open_in_place(nonce, aead::Aad::from(owner.to_string()), rest)
            .ok()?;
        str::from_utf8(text).ok().map(Secret::from)
    }

    fn sealing_key(&self, purpose: &str) -> aead::LessSafeKey {
        let key = aead::UnboundKey::new(&aead::AES_256_GCM, &*derive(&self.root, "seal", purpose));
        aead::LessSafeKey::new(key.expect("32 bytes is an AES-256 key"))
    }

    /// 64 hex digits: 208 random bits and a tag. The tag proves nothing about the holder. It lets a
    /// flood of invented tokens be turned away without a query, and tells our tokens from an app's
    /// own.
    pub fn opaque_token(&self) -> Secret {
        let body = hex(&random::<26>());
        format!("{body}{}", self.tag(&body).expose()).into()
    }

    pub fn is_opaque_token(&self, token: &str) -> bool {
        if token.len() != TOKEN_DIGITS {
            return false;
        }
        let Some((body, tag)) = token.split_at_checked(TOKEN_DIGITS - TAG_DIGITS) else {
            return false;
        };
        self.tag(body) == tag.into()
    }

    /// Tells this install from another, and outlasts a change of the secret key. It is no secret.
    pub fn install_id(&self) -> String {
        self.tag("install").expose().to_owned()
    }

    fn tag(&self, body: &str) -> Secret {
        let mac = hmac::sign(&self.tags, body.as_bytes());
        hex(&mac.as_ref()[..TAG_DIGITS / 2]).into()
    }
}

impl Sealer for Keyring {
    fn seal_for(&self, owner: &str, text: &str) -> String {
        self.seal(CERTIFICATE_SECRET, owner, text)
    }

    fn open_for(&self, owner: &str, sealed: &str) -> Option<Secret> {
        self.open(CERTIFICATE_SECRET, owner, sealed)
    }
}

/// Identifies a secret key without revealing it.
pub(in crate::identity) fn fingerprint(key: &Secret) -> String {
    hex(&*derive(&root(key), "fingerprint", ""))
}

fn root(key: &Secret) -> hkdf::Prk {
    hkdf::Salt::new(hkdf::HKDF_SHA256, b"doorward").extract(key.expose().as_bytes())
}

fn derive(root: &hkdf::Prk, purpose: &str, app: &str) -> Zeroizing<[u8; 32]> {
    let mut key = Zeroizing::new([0; 32]);
    let info = [purpose.as_bytes(), b"\0", app.as_bytes()];
    root.expand(&info, hkdf::HKDF_SHA256)
        .and_then(|okm| okm.fill(&mut *key))
        .expect("32 bytes is one HKDF block");
    key
}
