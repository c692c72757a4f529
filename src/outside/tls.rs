//! Which certificate authorities to trust when Doorward is the TLS client.

use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

pub(crate) enum Trust {
    /// For a client that will never speak TLS, and need not load any certificate.
    Nobody,
    System,
    /// These authorities alone.
    Pem(String),
}

pub(crate) fn client(trust: &Trust) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    match trust {
        Trust::Nobody => {}
        Trust::System => {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        Trust::Pem(text) => {
            let certificates = CertificateDer::pem_slice_iter(text.as_bytes()).flatten();
            roots.add_parsable_certificates(certificates);
            if roots.is_empty() {
                return Err("it holds no PEM certificate".into());
            }
        }
    }
    // The crypto provider is named, since a program that embeds Doorward may have installed another
    // provider, or none.
    let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
