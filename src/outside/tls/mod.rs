//! Whom to trust when Doorward is the TLS client.

mod certificate;
mod unverified;

pub(crate) use certificate::Der;
pub(super) use unverified::danger_unverified_client;

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{
    CertificateDer, ServerName, SubjectPublicKeyInfoDer, TrustAnchor, UnixTime,
};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use self::certificate::{Version1, common_name, is_name_of};

/// Read at the first need, and shared by all clients.
static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

/// Trusts the certificates in the PEM text `trusted` alone, or else the system's authorities.
pub(crate) fn client(trusted: Option<&str>) -> Result<ClientConfig, String> {
    // The crypto provider is named, since a program that embeds Doorward may have installed another
    // provider, or none.
    let provider = Arc::new(default_provider());
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let builder = match trusted {
        None => builder.with_root_certificates(SYSTEM_ROOTS.clone()),
        Some(pem) => {
            let verifier = Arc::new(Configured::new(pem, provider)?);
            builder
                .dangerous()
                .with_custom_certificate_verifier(verifier)
        }
    };
    Ok(builder.with_no_client_auth())
}

/// Like [`client`], for a library that cannot pass the server's address on. The certificate must be
/// for `address`, whatever name the library gives.
pub(super) fn client_of(address: IpAddr, trusted: Option<&str>) -> Result<ClientConfig, String> {
    let provider = Arc::new(default_provider());
    let verifier: Arc<dyn ServerCertVerifier> = match trusted {
        Some(pem) => Arc::new(Configured::new(pem, provider)?),
        None => WebPkiServerVerifier::builder_with_provider(SYSTEM_ROOTS.clone(), provider)
            .build()
            .map_err(|error| error.to_string())?,
    };
    let for_address = Arc::new(ForAddress { address, verifier });
    let mut config = client(trusted)?;
    config.dangerous().set_certificate_verifier(for_address);
    Ok(config)
}

#[derive(Debug)]
struct ForAddress {
    address: IpAddr,
    verifier: Arc<dyn ServerCertVerifier>,
}

impl ServerCertVerifier for ForAddress {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let name = ServerName::from(self.address);
        self.verifier
            .verify_server_cert(leaf, intermediates, &name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verifier.verify_tls12_signature(message, leaf, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verifier.verify_tls13_signature(message, leaf, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.verifier.supported_verify_schemes()
    }
}

/// Trusts each configured certificate as an authority, and also as a server's own. In that case its
/// names, dates and uses do not matter, since the operator has chosen this very key. The server
/// must still prove that it holds the key.
///
/// A certificate without any alternative name is taken by its common name, as OpenSSL does.
#[derive(Debug)]
struct Configured {
    certificates: Vec<CertificateDer<'static>>,
    roots: Arc<RootCertStore>,
    as_authorities: Arc<WebPkiServerVerifier>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Configured {
    fn new(pem: &str, provider: Arc<CryptoProvider>) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        let mut certificates = Vec::new();
        for certificate in CertificateDer::pem_slice_iter(pem.as_bytes()).flatten() {
            // This parser also takes version 1, which `openssl x509 -signkey` has long made.
            let Ok(anchor) = webpki::anchor_from_trusted_cert(&certificate) else {
                continue;
            };
            roots.roots.push(anchor.to_owned());
            certificates.push(certificate);
        }
        if roots.is_empty() {
            return Err("it holds no PEM certificate".into());
        }
        let algorithms = provider.signature_verification_algorithms;
        let roots = Arc::new(roots);
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider);
        Ok(Self {
            certificates,
            roots,
            as_authorities: verifier.build().map_err(|error| error.to_string())?,
            algorithms,
        })
    }

    /// Whether `leaf` is byte for byte a configured certificate.
    fn is_pinned(&self, leaf: &CertificateDer<'_>) -> bool {
        let mut certificates = self.certificates.iter();
        certificates.any(|own| own.as_ref() == leaf.as_ref())
    }

    /// The key of a certificate that rustls may not be able to read.
    fn raw_key(&self, leaf: &CertificateDer<'_>) -> Option<SubjectPublicKeyInfoDer<'static>> {
        if !self.is_pinned(leaf) && Version1::parse(leaf).is_none() {
            return None;
        }
        let parsed = webpki::anchor_from_trusted_cert(leaf).ok()?;
        Some(webpki::spki_for_anchor(&parsed))
    }

    fn verify_common_name(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
    ) -> Result<ServerCertVerified, Error> {
        // webpki holds only alternative names to an authority's constraints.
        if self.has_name_constraints(intermediates) {
            return Err(CertificateError::NotValidForName.into());
        }
        let parsed = webpki::anchor_from_trusted_cert(leaf);
        let parsed = parsed.map_err(|_| CertificateError::BadEncoding)?;
        let common_name = common_name(&parsed.subject).unwrap_or_default();
        if is_name_of(common_name, name) {
            return Ok(ServerCertVerified::assertion());
        }
        let mismatch = CertificateError::NotValidForNameContext {
            expected: name.to_owned(),
            presented: vec![format!("{common_name:?}")],
        };
        Err(mismatch.into())
    }

    fn has_name_constraints(&self, intermediates: &[CertificateDer<'_>]) -> bool {
        let is_free = |authority: &TrustAnchor<'_>| authority.name_constraints.is_none();
        let are_intermediates_free = intermediates
            .iter()
            .map(webpki::anchor_from_trusted_cert)
            .all(|parsed| parsed.as_ref().is_ok_and(is_free));
        !are_intermediates_free || !self.roots.roots.iter().all(is_free)
    }
}

impl ServerCertVerifier for Configured {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.is_pinned(leaf) {
            return Ok(ServerCertVerified::assertion());
        }
        if let Some(certificate) = Version1::parse(leaf) {
            certificate.verify(&self.roots.roots, &self.algorithms, now)?;
            return self.verify_common_name(leaf, &[], name);
        }
        let verifier = &self.as_authorities;
        match verifier.verify_server_cert(leaf, intermediates, name, ocsp, now) {
            // Names are compared last, once the chain has been found good.
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                presented,
                ..
            })) if presented.is_empty() => self.verify_common_name(leaf, intermediates, name),
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let verifier = &self.as_authorities;
        match self.raw_key(leaf) {
            Some(key) => {
                verify_tls12_signature_with_raw_key(message, &key, signed, &self.algorithms)
            }
            None => verifier.verify_tls12_signature(message, leaf, signed),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let verifier = &self.as_authorities;
        match self.raw_key(leaf) {
            Some(key) => {
                verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
            }
            None => verifier.verify_tls13_signature(message, leaf, signed),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// In TLS 1.2 a scheme does not name the key's curve, so it stands for several algorithms.
fn verify_tls12_signature_with_raw_key(
    message: &[u8],
    key: &SubjectPublicKeyInfoDer<'_>,
    signed: &DigitallySignedStruct,
    supported: &WebPkiSupportedAlgorithms,
) -> Result<HandshakeSignatureValid, Error> {
    let key = webpki::RawPublicKeyEntity::try_from(key);
    let key = key.map_err(|_| CertificateError::BadEncoding)?;
    let schemes = supported.mapping.iter();
    let algorithms = schemes
        .filter(|(scheme, _)| *scheme == signed.scheme)
        .flat_map(|(_, algorithms)| algorithms.iter());
    for algorithm in algorithms {
        let verdict = key.verify_signature(*algorithm, message, signed.signature());
        if verdict.is_ok() {
            return Ok(HandshakeSignatureValid::assertion());
        }
    }
    Err(CertificateError::BadSignature.into())
}
