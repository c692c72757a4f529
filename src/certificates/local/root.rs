//! The root certificate with its key, and the leaves that it signs.

use std::error::Error;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::CertifiedKey;
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::scope;
use crate::model::{DAY, HOUR, Secret, Timestamp, hex, random};

const ROOT_LIFE: Duration = DAY.saturating_mul(20 * 365);
pub(super) const LEAF_LIFE: Duration = DAY;

/// The start of 2026. A machine without a battery may make its root while its clock says 1970.
const EARLIEST_TODAY: Timestamp = Timestamp(1_767_225_600_000);

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

pub(super) struct Root {
    issuer: Issuer<'static, KeyPair>,
    pub pem: String,
    /// SHA-256, written as `openssl x509 -fingerprint` writes it.
    pub fingerprint: String,
}

#[derive(Deserialize)]
struct StoredRoot {
    name: String,
    certificate: String,
    key: Secret,
}

impl Root {
    /// A new root, in the form that [`Root::parse`] reads.
    pub fn generate(now: Timestamp) -> Result<Secret> {
        // Browsers confuse two roots of one name, and a device may trust several installs.
        let name = format!("Doorward local authority {}", hex(&random::<4>()));
        let key = KeyPair::generate()?;
        let mut params = root_params(&name);
        set_validity(&mut params, now - DAY, now.max(EARLIEST_TODAY) + ROOT_LIFE);
        let certificate = params.self_signed(&key)?;
        let stored = json!({
            "name": name,
            "certificate": certificate.pem(),
            "key": key.serialize_pem(),
        });
        Ok(stored.to_string().into())
    }

    pub fn parse(stored: &Secret) -> Result<Self> {
        let stored: StoredRoot = serde_json::from_str(stored.expose())?;
        let key = KeyPair::from_pem(stored.key.expose())?;
        let der = CertificateDer::from_pem_slice(stored.certificate.as_bytes())?;
        let digest = Sha256::digest(der.as_ref());
        let pairs: Vec<_> = digest.iter().map(|byte| format!("{byte:02X}")).collect();
        Ok(Self {
            issuer: Issuer::new(root_params(&stored.name), key),
            pem: stored.certificate,
            fingerprint: pairs.join(":"),
        })
    }

    /// A leaf for these names or addresses, with a key of its own.
    pub fn sign(&self, names: &[String], now: Timestamp) -> Result<CertifiedKey> {
        let mut params = CertificateParams::new(names)?;
        // Without a common name, which some clients would hold against the constraints.
        params.distinguished_name = organization();
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        // A device's clock may be behind.
        set_validity(&mut params, now - HOUR, now + LEAF_LIFE);
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?;
        let provider = default_provider().key_provider;
        let signing_key = provider.load_private_key(key.into())?;
        Ok(CertifiedKey::new(vec![certificate.into()], signing_key))
    }
}

fn root_params(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = organization();
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    // Name constraints do not limit the signing of code, so that is ruled out here.
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    params.name_constraints = Some(scope::constraints());
    params
}

fn organization() -> DistinguishedName {
    let mut name = DistinguishedName::new();
    name.push(DnType::OrganizationName, "Doorward");
    name
}

fn set_validity(params: &mut CertificateParams, start: Timestamp, end: Timestamp) {
    let epoch = rcgen::date_time_ymd(1970, 1, 1);
    params.not_before = epoch + Timestamp(0).until(start);
    params.not_after = epoch + Timestamp(0).until(end);
}
