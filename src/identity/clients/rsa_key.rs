//! One RS256 key: its stored form, its public JWK, and the tokens that it signs.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{KeyPair, KeySize, PublicKeyComponents};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_2048_8192_SHA256, RSA_PKCS1_SHA256};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::model::{Secret, Timestamp};

/// The size of a request's head, which no token that comes back to us can exceed.
const TOKEN_BYTES: usize = 64 << 10;

/// What a signed token is for. Each kind has a `typ` of its own.
#[derive(Clone, Copy, Debug)]
pub(crate) enum TokenKind {
    Id,
    Logout,
    /// Tells an upstream who is calling.
    Statement,
}

pub(super) struct RsaKey {
    pub signs_from: Timestamp,
    /// Its thumbprint (RFC 7638).
    id: String,
    pair: KeyPair,
    public: PublicKeyComponents<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredKey {
    pub signs_from: Timestamp,
    /// In base64.
    #[serde(serialize_with = "exposed")]
    pkcs8: Secret,
}

impl TokenKind {
    fn typ(self) -> &'static str {
        match self {
            Self::Id => "JWT",
            Self::Logout => "logout+jwt",
            Self::Statement => "identity+jwt",
        }
    }
}

impl StoredKey {
    /// Blocks for up to a second. The caller sets `signs_from`.
    pub fn generate() -> Option<Self> {
        let pair = KeyPair::generate(KeySize::Rsa2048).ok()?;
        let der: Pkcs8V1Der<'static> = pair.as_der().ok()?;
        Some(Self {
            signs_from: Timestamp::default(),
            pkcs8: BASE64.encode(der.as_ref()).into(),
        })
    }
}

impl RsaKey {
    pub fn parse(stored: &StoredKey) -> Option<Self> {
        let der = Zeroizing::new(BASE64.decode(stored.pkcs8.expose()).ok()?);
        let pair = KeyPair::from_pkcs8(&der).ok()?;
        let public = PublicKeyComponents::<Vec<u8>>::from(pair.public_key());
        let members = format!(
            r#"{{"e":"{}","kty":"RSA","n":"{}"}}"#,
            BASE64.encode(&public.e),
            BASE64.encode(&public.n)
        );
        Some(Self {
            signs_from: stored.signs_from,
            id: BASE64.encode(digest(&SHA256, members.as_bytes())),
            pair,
            public,
        })
    }

    pub fn jwk(&self) -> Value {
        json!({
            "kty": "RSA",
            "use": "sig",
            "alg": "RS256",
            "kid": self.id,
            "n": BASE64.encode(&self.public.n),
            "e": BASE64.encode(&self.public.e),
        })
    }

    pub fn sign(&self, kind: TokenKind, claims: &Value) -> Secret {
        let payload = BASE64.encode(claims.to_string());
        let message = format!("{}.{payload}", self.header(kind));
        let mut signature = vec![0; self.pair.public_modulus_len()];
        let random = SystemRandom::new();
        self.pair
            .sign(
                &RSA_PKCS1_SHA256,
                &random,
                message.as_bytes(),
                &mut signature,
            )
            .expect("a parsed key signs any message");
        format!("{message}.{}", BASE64.encode(signature)).into()
    }

    /// The claims, if this key signed the token as that kind. The header is compared with the one
    /// that we write, so a token chooses no algorithm, and nothing unsigned is parsed.
    pub fn verify(&self, kind: TokenKind, token: &str) -> Option<Value> {
        if token.len() > TOKEN_BYTES {
            return None;
        }
        let (message, signature) = token.rsplit_once('.')?;
        let (header, payload) = message.split_once('.')?;
        if header != self.header(kind) {
            return None;
        }
        let signature = BASE64.decode(signature).ok()?;
        self.public
            .verify(&RSA_PKCS1_2048_8192_SHA256, message.as_bytes(), &signature)
            .ok()?;
        serde_json::from_slice(&BASE64.decode(payload).ok()?).ok()
    }

    fn header(&self, kind: TokenKind) -> String {
        let typ = kind.typ();
        let kid = &self.id;
        BASE64.encode(format!(r#"{{"alg":"RS256","typ":"{typ}","kid":"{kid}"}}"#))
    }
}

fn exposed<S: Serializer>(secret: &Secret, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(secret.expose())
}
