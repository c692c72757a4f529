//! Certificates that the settings name as files.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SigningKey};

use super::acme::validity;
use super::status::{NameStatus, Source};
use crate::config::{Certificate, Config};
use crate::model::Timestamp;

#[derive(Default)]
pub(crate) struct Files {
    /// The server's own, from `[tls]`.
    pub(super) own: Option<File>,
    /// By the app's host name or wildcard.
    pub(super) of_apps: HashMap<String, File>,
}

#[derive(Clone)]
pub(super) struct File {
    pub key: Arc<CertifiedKey>,
    pub ends_at: Option<Timestamp>,
}

impl Files {
    pub fn read(config: &Config) -> Result<Self, String> {
        let own = config.tls.as_ref().map(File::read).transpose();
        let own = own.map_err(|why| format!("tls: {why}"))?;
        let mut of_apps = HashMap::new();
        for app in &config.apps {
            if let (Some(host), Some(files)) = (&app.host, &app.tls) {
                let file = File::read(files).map_err(|why| format!("tls {}: {why}", host.name))?;
                of_apps.insert(host.name.clone(), file);
            }
        }
        Ok(Self { own, of_apps })
    }

    /// Of the server's own certificate, for an install that names no host.
    pub fn own_status(&self) -> Option<NameStatus> {
        Some(NameStatus {
            ends_at: self.own.as_ref()?.ends_at,
            ..NameStatus::new("tls.certificate", Source::File)
        })
    }
}

impl File {
    fn read(files: &Certificate) -> Result<Self, String> {
        Ok(Self {
            key: Arc::new(certified_key(files)?),
            ends_at: validity(&files.chain).map(|(_, end)| end),
        })
    }

    /// Whether the certificate is good for a name, an address or a whole wildcard.
    pub fn covers(&self, name: &str) -> bool {
        let Ok(leaf) = webpki::EndEntityCert::try_from(&self.key.cert[0]) else {
            return false;
        };
        match ServerName::try_from(name) {
            Ok(name) => leaf.verify_is_valid_for_subject_name(&name).is_ok(),
            Err(_) => leaf
                .valid_dns_names()
                .any(|listed| listed.eq_ignore_ascii_case(name)),
        }
    }
}

pub(super) fn certified_key(files: &Certificate) -> Result<CertifiedKey, String> {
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
