//! The TLS handshake of every listener.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::{Acceptor, ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use crate::certificates::{Certificates, acme};

#[derive(Clone)]
pub(super) struct Tls {
    certificates: Arc<Certificates>,
    config: Arc<ServerConfig>,
}

struct Resolver {
    certificates: Arc<Certificates>,
    /// Stands in for the name, which a client that dials an address does not send.
    local_address: Option<IpAddr>,
}

impl Tls {
    pub fn new(certificates: Arc<Certificates>) -> Self {
        let resolver = Resolver {
            certificates: certificates.clone(),
            local_address: None,
        };
        let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions();
        let mut config = builder
            .expect("the provider has suites for both versions")
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(resolver));
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Self {
            certificates,
            config: Arc::new(config),
        }
    }

    /// `None` if the handshake fails, or is a TLS-ALPN-01 challenge, which carries no HTTP.
    pub async fn accept(&self, stream: TcpStream) -> Option<TlsStream<TcpStream>> {
        let local_address = stream.local_addr().ok()?.ip().to_canonical();
        let start = LazyConfigAcceptor::new(Acceptor::default(), stream)
            .await
            .ok()?;
        if let Some(acme) = self.certificates.acme()
            && let Some(name) = challenged_name(&start.client_hello())
            && let Some(answer) = acme.tls_answer(&name).await
        {
            let mut stream = start.into_stream(answer).await.ok()?;
            let _ = stream.shutdown().await;
            return None;
        }
        let config = match start.client_hello().server_name() {
            Some(_) => self.config.clone(),
            None => self.config_at(local_address),
        };
        start.into_stream(config).await.ok()
    }

    fn config_at(&self, local_address: IpAddr) -> Arc<ServerConfig> {
        let mut config = ServerConfig::clone(&self.config);
        config.cert_resolver = Arc::new(Resolver {
            certificates: self.certificates.clone(),
            local_address: Some(local_address),
        });
        Arc::new(config)
    }
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().map(|name| name.trim_end_matches('.'));
        self.certificates.for_handshake(name, self.local_address)
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolver").finish_non_exhaustive()
    }
}

fn challenged_name(hello: &ClientHello<'_>) -> Option<String> {
    let is_challenge = hello.alpn()?.eq([acme::TLS_PROTOCOL]);
    let name = hello.server_name().filter(|_| is_challenge)?;
    Some(name.to_owned())
}
