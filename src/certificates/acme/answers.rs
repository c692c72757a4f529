//! Answers HTTP-01 and TLS-ALPN-01 on any node. The answers are part of the cached state of the
//! store, so a stranger's token or handshake costs no query.

use std::sync::Arc;

use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use sha2::{Digest, Sha256};

use crate::store::{self, Setting, Store};

/// The ALPN name of a connection that only asks for the answer to a challenge.
pub(crate) const TLS_PROTOCOL: &[u8] = b"acme-tls/1";
pub(crate) const HTTP_PREFIX: &str = "/.well-known/acme-challenge/";

pub(super) async fn http_answer(store: &Store, path: &str) -> Option<String> {
    let token = path.strip_prefix(HTTP_PREFIX)?;
    let state = store.state().await.ok()?;
    let has_token = |answer: &&str| answer.split_once('.').is_some_and(|(it, _)| it == token);
    state.acme_challenges().find(has_token).map(str::to_owned)
}

pub(super) async fn tls_answer(store: &Store, name: &str) -> Option<Arc<ServerConfig>> {
    let state = store.state().await.ok()?;
    let key_authorization = state.get(Setting::AcmeChallenge(name))?;
    let certificate = challenge_certificate(name, key_authorization)?;
    let mut config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()
        .ok()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(certificate)));
    config.alpn_protocols = vec![TLS_PROTOCOL.to_vec()];
    Some(Arc::new(config))
}

/// Returns once every node gives the answer.
pub(super) async fn publish(store: &Store, name: &str, answer: &str) -> Result<(), store::Error> {
    let mut tx = store.write().await?;
    tx.set(Setting::AcmeChallenge(name), answer).await?;
    tx.commit().await
}

pub(super) async fn withdraw(store: &Store, name: &str) -> Result<(), store::Error> {
    let mut tx = store.write().await?;
    tx.unset(Setting::AcmeChallenge(name)).await?;
    tx.commit_without_waiting().await
}

fn challenge_certificate(name: &str, key_authorization: &str) -> Option<CertifiedKey> {
    let digest = Sha256::digest(key_authorization);
    let mut params = CertificateParams::new([name.to_owned()]).ok()?;
    params.custom_extensions = vec![CustomExtension::new_acme_identifier(&digest)];
    let key = KeyPair::generate().ok()?;
    let certificate = params.self_signed(&key).ok()?;
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let key = default_provider().key_provider.load_private_key(key).ok()?;
    // Not `from_der`, whose check of the pair refuses the critical extension.
    Some(CertifiedKey::new(vec![certificate.der().clone()], key))
}
