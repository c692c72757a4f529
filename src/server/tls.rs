//! HTTPS from certificate files, which can be replaced while connections are open.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::{CertifiedKey, SigningKey};
use tokio_rustls::TlsAcceptor;

use crate::config::{Certificate, Config};

/// The certificates by host name or wildcard, with the server's own under the empty name. Empty
/// without TLS.
#[derive(Debug)]
pub(super) struct Certificates(RwLock<HashMap<String, Arc<CertifiedKey>>>);

impl Certificates {
    pub fn read(config: &Config) -> Result<Self, String> {
        let own = config.tls.iter().map(|files| ("", files));
        let of_apps = config.apps.iter().filter_map(|app| {
            let host = app.host.as_ref()?;
            let files = app.tls.as_ref()?;
            Some((host.name.as_str(), files))
        });
        let mut by_name = HashMap::new();
        for (name, files) in own.chain(of_apps) {
            // The server's own certificate has no name, which would leave a space before the colon.
            let describe = |why| format!("tls {name}: {why}").replace(" :", ":");
            let key = certified_key(files).map_err(describe)?;
            by_name.insert(name.to_owned(), Arc::new(key));
        }
        // A host that the settings name keeps the server's certificate beside a wildcard's.
        if let Some(own) = by_name.get("").cloned() {
            let of_apps = config.apps.iter().filter_map(|app| app.host.as_ref());
            let sign_in_host = config.public_url.iter().map(|url| &url.host);
            for host in of_apps.chain(sign_in_host) {
                by_name.entry(host.name.clone()).or_insert(own.clone());
            }
        }
        Ok(Self(RwLock::new(by_name)))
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
        let by_name = self.0.read();
        let named = hello.server_name().and_then(|name| {
            by_name.get(name).or_else(|| {
                let (_, parent) = name.split_once('.')?;
                by_name.get(&format!("*.{parent}"))
            })
        });
        named.or(by_name.get("")).cloned()
    }
}

fn certified_key(files: &Certificate) -> Result<CertifiedKey, String> {
    let key = signing_key(files.key.expose())?;
    let chain = certificate_chain(&files.chain)?;
    let is_for_key = |certificate: &CertificateDer<'static>| {
        let pair = CertifiedKey::new(vec![certificate.clone()], key.clone());
        pair.keys_match().is_ok()
    };
    match chain.iter().position(is_for_key) {
        Some(0) => Ok(CertifiedKey::new(chain, key)),
        Some(_) => Err(
            "the certificate file must start with the server's own certificate; \
            put its authorities after it"
                .into(),
        ),
        None => Err(why_no_match(&chain[0])),
    }
}

fn why_no_match(certificate: &CertificateDer<'_>) -> String {
    match webpki::EndEntityCert::try_from(certificate) {
        Ok(_) => "the key does not go with the certificate".into(),
        Err(webpki::Error::UnsupportedCertVersion) => "the certificate is X.509 version 1, which \
            cannot list host names; issue it again with a subjectAltName"
            .into(),
        Err(error) => format!("the certificate cannot be read: {error}"),
    }
}

fn signing_key(pem: &str) -> Result<Arc<dyn SigningKey>, &'static str> {
    if pem.contains("BEGIN ENCRYPTED PRIVATE KEY") || pem.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(
            "the key has a passphrase; remove it with `openssl pkey -in FILE -out key.pem`",
        );
    }
    let key = PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| "the key file holds no unencrypted PEM key")?;
    let loaded = default_provider().key_provider.load_private_key(key);
    loaded.map_err(|_| "the key must be RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519")
}

/// Never empty.
fn certificate_chain(pem: &str) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    match chain {
        Ok(chain) if chain.is_empty() => Err("the certificate file holds no PEM certificate"),
        Ok(chain) => Ok(chain),
        Err(_) => Err("a PEM block in the certificate file is damaged or cut short"),
    }
}
