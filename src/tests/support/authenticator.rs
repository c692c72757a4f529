//! A software authenticator with one passkey, and the part of a browser that speaks to it.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use serde_json::{Value, json};

use crate::model::random;

const USER_PRESENT: u8 = 0x01;
const USER_VERIFIED: u8 = 0x04;
const HAS_CREDENTIAL: u8 = 0x40;

pub struct Authenticator {
    origin: String,
    relying_party: String,
    user_handle: Value,
    credential_id: [u8; 16],
    key: EcdsaKeyPair,
}

impl Authenticator {
    /// Does what `navigator.credentials.create` does at `origin`. Also returns the credential's
    /// JSON.
    pub fn create(origin: &str, options: &Value) -> (Self, Value) {
        let authenticator = Self {
            origin: origin.into(),
            relying_party: options["rp"]["id"].as_str().unwrap().into(),
            user_handle: options["user"]["id"].clone(),
            credential_id: random(),
            key: EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap(),
        };
        let client_data = authenticator.client_data("webauthn.create", options);
        let credential = authenticator.credential(json!({
            "clientDataJSON": BASE64URL.encode(client_data),
            "attestationObject": BASE64URL.encode(authenticator.attestation()),
        }));
        (authenticator, credential)
    }

    /// Does what `navigator.credentials.get` does, but answers even if the options do not list its
    /// passkey.
    pub fn get(&self, options: &Value) -> Value {
        let client_data = self.client_data("webauthn.get", options);
        let data = self.authenticator_data(USER_PRESENT | USER_VERIFIED);
        let client_data_hash = digest(&SHA256, client_data.as_bytes());
        let message = [&data, client_data_hash.as_ref()].concat();
        let signature = self.key.sign(&SystemRandom::new(), &message).unwrap();
        self.credential(json!({
            "clientDataJSON": BASE64URL.encode(client_data),
            "authenticatorData": BASE64URL.encode(data),
            "signature": BASE64URL.encode(signature),
            "userHandle": self.user_handle,
        }))
    }

    fn credential(&self, response: Value) -> Value {
        let id = BASE64URL.encode(self.credential_id);
        json!({
            "id": id,
            "rawId": id,
            "type": "public-key",
            "response": response,
            "clientExtensionResults": {},
        })
    }

    fn client_data(&self, ceremony: &str, options: &Value) -> String {
        json!({ "type": ceremony, "challenge": options["challenge"], "origin": self.origin })
            .to_string()
    }

    /// The signature counter stays at zero, as that of a synced passkey does.
    fn authenticator_data(&self, flags: u8) -> Vec<u8> {
        let relying_party_hash = digest(&SHA256, self.relying_party.as_bytes());
        let mut data = relying_party_hash.as_ref().to_vec();
        data.push(flags);
        data.extend(0_u32.to_be_bytes());
        data
    }

    /// In CBOR: `{"fmt": "none", "attStmt": {}, "authData": …}`.
    fn attestation(&self) -> Vec<u8> {
        const UNKNOWN_MODEL: [u8; 16] = [0; 16];
        let mut data = self.authenticator_data(USER_PRESENT | USER_VERIFIED | HAS_CREDENTIAL);
        data.extend(UNKNOWN_MODEL);
        data.extend((self.credential_id.len() as u16).to_be_bytes());
        data.extend(self.credential_id);
        data.extend(self.cose_key());

        let mut object = b"\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData\x58".to_vec();
        object.push(data.len().try_into().unwrap());
        object.extend(data);
        object
    }

    /// In CBOR: `{kty: EC2, alg: ES256, crv: P-256, x: …, y: …}`.
    fn cose_key(&self) -> Vec<u8> {
        let (x, y) = self.key.public_key().as_ref()[1..].split_at(32);
        [
            b"\xa5\x01\x02\x03\x26\x20\x01\x21\x58\x20",
            x,
            b"\x22\x58\x20",
            y,
        ]
        .concat()
    }
}
