//! Opens a connection to an app: over TCP, TLS or a Unix socket.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::BoxError;
use http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tower::ServiceExt;

use super::Protocol;
use super::connection::{Connection, Stream};
use crate::config::{Transport, UpstreamAddress};
use crate::model::Origin;
use crate::outside::small_writes::SmallWrites;
use crate::outside::tls;

const TCP_TIME_LIMIT: Duration = Duration::from_secs(5);

/// For the connection and its handshakes together.
const TIME_LIMIT: Duration = Duration::from_secs(15);

pub(super) struct Connector {
    transport: Transport,
    /// It tries all the addresses of a name, IPv4 and IPv6 side by side.
    tcp: HttpConnector,
    uri: Uri,
    tls: Option<Tls>,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}; set upstream_ca to the app's own certificate, or to its authority's")]
pub(super) struct BadCertificate(pub io::Error);

struct Tls {
    name: ServerName<'static>,
    http1_only: TlsConnector,
    with_http2: TlsConnector,
}

impl Connector {
    pub fn new(address: &UpstreamAddress, trusted: Option<&str>) -> Result<Self, String> {
        let origin = &address.origin;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(TCP_TIME_LIMIT));
        tcp.set_keepalive(Some(Duration::from_secs(60)));
        let uri = Uri::try_from(origin.to_string());
        let tls = origin.https.then(|| Tls::new(origin, trusted));
        Ok(Self {
            transport: address.transport.clone(),
            tcp,
            uri: uri.map_err(|error| format!("upstream: {error}"))?,
            tls: tls.transpose()?,
        })
    }

    pub async fn connect(&self, protocol: Protocol) -> Result<Connection, BoxError> {
        match timeout(TIME_LIMIT, self.open(protocol)).await {
            Ok(connection) => connection,
            Err(_) => Err("it did not finish the handshake in time".into()),
        }
    }

    async fn open(&self, protocol: Protocol) -> Result<Connection, BoxError> {
        if let Transport::Unix(path) = &self.transport {
            let stream = connect_unix(path).await?;
            return start_http(stream, protocol).await;
        }
        let stream = self.tcp.clone().oneshot(self.uri.clone()).await?;
        let stream = stream.into_inner();
        match &self.tls {
            Some(tls) => tls.open(stream, protocol).await,
            None => start_http(Box::new(SmallWrites(stream)), protocol).await,
        }
    }
}

impl Tls {
    fn new(origin: &Origin, trusted: Option<&str>) -> Result<Self, String> {
        let name = ServerName::try_from(origin.host.bare_name().to_owned());
        let http1_only = tls::client(trusted).map_err(|why| format!("upstream_ca: {why}"))?;
        let mut with_http2 = http1_only.clone();
        with_http2.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self {
            name: name.map_err(|error| format!("upstream: {error}"))?,
            http1_only: Arc::new(http1_only).into(),
            with_http2: Arc::new(with_http2).into(),
        })
    }

    async fn open(&self, stream: TcpStream, protocol: Protocol) -> Result<Connection, BoxError> {
        let connector = match protocol {
            Protocol::Http1 => &self.http1_only,
            Protocol::Http2 | Protocol::Either => &self.with_http2,
        };
        let stream = connector.connect(self.name.clone(), stream).await;
        let stream = stream.map_err(explain_certificate)?;
        let (_, session) = stream.get_ref();
        let chosen = match session.alpn_protocol() {
            Some(b"h2") => Protocol::Http2,
            _ => Protocol::Http1,
        };
        start_http(Box::new(stream), chosen).await
    }
}

/// The stream is boxed, so that hyper's code is in the binary once for all kinds of stream.
async fn start_http(stream: Box<dyn Stream>, protocol: Protocol) -> Result<Connection, BoxError> {
    match protocol {
        Protocol::Http2 => Connection::http2(stream).await,
        Protocol::Http1 | Protocol::Either => Connection::http1(stream).await,
    }
}

#[cfg(unix)]
async fn connect_unix(path: &Path) -> io::Result<Box<dyn Stream>> {
    loop {
        match tokio::net::UnixStream::connect(path).await {
            Ok(stream) => return Ok(Box::new(stream)),
            // The app's queue is full. Over TCP, the system would wait and try again by itself.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            Err(error) => return Err(error),
        }
    }
}

#[cfg(not(unix))]
async fn connect_unix(_: &Path) -> io::Result<Box<dyn Stream>> {
    Err(io::Error::other("this system has no Unix sockets"))
}

fn explain_certificate(error: io::Error) -> BoxError {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    if let Some(rustls::Error::InvalidCertificate(_)) = cause {
        return BadCertificate(error).into();
    }
    error.into()
}
