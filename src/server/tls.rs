//! HTTPS from certificate files, which can be replaced while connections are open.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::config::{Certificate, Config};

/// By host name. The empty name has the server's own. Empty without TLS.
#[derive(Debug)]
pub(super) struct Certificates(RwLock<HashMap<String, Arc<CertifiedKey>>>);

impl Certificates {
    pub fn read(config: &Config) -> Result<Self, String> {
        let of_apps = config
            .apps
            .iter()
            .filter_map(|app| Some((app.host.as_ref()?.name.as_str(), app.tls.as_ref()?)));
        let all = config.tls.iter().map(|own| ("", own)).chain(of_apps);
        let read = |(name, files): (&str, _)| {
            Ok((
                name.to_owned(),
                Arc::new(
                    certified(files)
                        .map_err(|why| format!("tls {name}: {why}").replace(" :", ":"))?,
                ),
            ))
        };
        Ok(Self(RwLock::new(
            all.map(read).collect::<Result<_, String>>()?,
        )))
    }

    pub fn replace(&self, new: Self) {
        *self.0.write() = new.0.into_inner();
    }

    pub fn acceptor(self: &Arc<Self>) -> Option<TlsAcceptor> {
        if self.0.read().is_empty() {
            return None;
        }
        let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions();
        let mut config = builder
            .expect("the provider has suites for both versions")
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Some(Arc::new(config).into())
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let all = self.0.read();
        hello
            .server_name()
            .and_then(|name| all.get(name))
            .or(all.get(""))
            .cloned()
    }
}

fn certified(files: &Certificate) -> Result<CertifiedKey, String> {
    let chain = CertificateDer::pem_slice_iter(files.chain.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty());
    let key = PrivateKeyDer::from_pem_slice(files.key.expose().as_bytes())
        .map_err(|_| "the key file holds no unencrypted PEM key")?;
    CertifiedKey::from_der(
        chain.ok_or("the certificate file holds no PEM certificate")?,
        key,
        &default_provider(),
    )
    .map_err(|error| format!("the key does not go with the certificate: {error}"))
}
