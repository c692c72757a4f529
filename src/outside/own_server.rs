//! Asks a running Doorward one of its probes, directly or through a proxy. No credential is sent,
//! and no redirect is followed.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, HOST, USER_AGENT};
use http::{Request, StatusCode};
use http_body_util::Full;
use rustls::CertificateError;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::{dial, tls, web};
use crate::model::Origin;

const TIME_LIMIT: Duration = Duration::from_secs(4);
/// Room for another program's error page.
const MAX_BODY_BYTES: usize = 1 << 20;

pub(crate) struct OwnServer<'a> {
    pub origin: &'a Origin,
    /// Where the origin leads.
    pub addresses: &'a [SocketAddr],
}

#[derive(Clone, Copy)]
pub(crate) enum Trust {
    SystemAuthorities,
    DangerAnyCertificate,
}

pub(crate) struct Answer {
    pub status: StatusCode,
    /// Whether it has the headers that Doorward puts on all of its own replies.
    pub is_doorwards: bool,
    pub body: Bytes,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unanswered {
    #[error("there is no connection ({0})")]
    Connection(String),
    #[error("no authority that this machine trusts has signed its certificate")]
    UnknownAuthority,
    #[error("its certificate is refused ({0})")]
    Certificate(String),
    #[error("the TLS handshake failed ({0})")]
    Handshake(String),
    #[error("no HTTP answer came ({0})")]
    NoHttp(String),
    #[error("no answer came within 4 seconds")]
    Silent,
}

impl OwnServer<'_> {
    pub async fn ask(&self, path: &str, trust: Trust) -> Result<Answer, Unanswered> {
        let answer = timeout(TIME_LIMIT, self.get(path, trust)).await;
        answer.unwrap_or(Err(Unanswered::Silent))
    }

    async fn get(&self, path: &str, trust: Trust) -> Result<Answer, Unanswered> {
        let request = Request::get(path)
            .header(HOST, self.origin.host.to_string())
            .header(USER_AGENT, "Doorward")
            .body(Full::default())
            .map_err(|error| Unanswered::NoHttp(error.to_string()))?;
        let connected = dial::first_to_answer(self.addresses.to_vec()).await;
        let stream = connected.map_err(|failure| Unanswered::Connection(failure.detail))?;
        let reply = if self.origin.https {
            let stream = self.encrypt(stream, trust).await?;
            web::exchange(stream, request, MAX_BODY_BYTES).await
        } else {
            web::exchange(stream, request, MAX_BODY_BYTES).await
        };
        let reply = reply.map_err(|failure| Unanswered::NoHttp(failure.detail))?;
        let caching = reply.headers.get(CACHE_CONTROL);
        Ok(Answer {
            status: reply.status,
            is_doorwards: reply.headers.contains_key("x-request-id")
                && caching.is_some_and(|value| value == "no-store"),
            body: reply.body,
        })
    }

    async fn encrypt(
        &self,
        stream: TcpStream,
        trust: Trust,
    ) -> Result<TlsStream<TcpStream>, Unanswered> {
        let config = match trust {
            Trust::SystemAuthorities => tls::client(None),
            Trust::DangerAnyCertificate => tls::danger_unverified_client(),
        };
        let config = config.map_err(Unanswered::Handshake)?;
        let name = ServerName::try_from(self.origin.host.bare_name().to_owned());
        let name = name.map_err(|error| Unanswered::Handshake(error.to_string()))?;
        let connector = TlsConnector::from(Arc::new(config));
        let connected = connector.connect(name, stream).await;
        connected.map_err(|error| classify_handshake(&error))
    }
}

fn classify_handshake(error: &io::Error) -> Unanswered {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        // A self-signed certificate that calls itself an authority is among the others.
        Some(rustls::Error::InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::Other(_),
        )) => Unanswered::UnknownAuthority,
        Some(rustls::Error::InvalidCertificate(why)) => Unanswered::Certificate(why.to_string()),
        _ => Unanswered::Handshake(error.to_string()),
    }
}
