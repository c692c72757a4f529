//! Whom to trust when Doorward is the TLS client.

use std::sync::{Arc, LazyLock};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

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

/// Trusts each configured certificate as an authority, and also as a server's own. In that case its
/// names, dates and uses do not matter, since the operator has chosen this very key. The server
/// must still prove that it holds the key.
#[derive(Debug)]
struct Configured {
    certificates: Vec<(CertificateDer<'static>, SubjectPublicKeyInfoDer<'static>)>,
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
            let key = webpki::spki_for_anchor(&anchor);
            roots.roots.push(anchor.to_owned());
            certificates.push((certificate, key));
        }
        if roots.is_empty() {
            return Err("it holds no PEM certificate".into());
        }
        let algorithms = provider.signature_verification_algorithms;
        let verifier = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider);
        Ok(Self {
            certificates,
            as_authorities: verifier.build().map_err(|error| error.to_string())?,
            algorithms,
        })
    }

    /// The key of `leaf`, if that is byte for byte a configured certificate.
    fn pinned_key(&self, leaf: &CertificateDer<'_>) -> Option<&SubjectPublicKeyInfoDer<'static>> {
        let mut certificates = self.certificates.iter();
        let (_, key) = certificates.find(|(own, _)| own.as_ref() == leaf.as_ref())?;
        Some(key)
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
        if self.pinned_key(leaf).is_some() {
            return Ok(ServerCertVerified::assertion());
        }
        let verifier = &self.as_authorities;
        verifier.verify_server_cert(leaf, intermediates, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let verifier = &self.as_authorities;
        match self.pinned_key(leaf) {
            Some(key) => {
                verify_tls12_signature_with_raw_key(message, key, signed, &self.algorithms)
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
        match self.pinned_key(leaf) {
            Some(key) => {
                verify_tls13_signature_with_raw_key(message, key, signed, &self.algorithms)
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
