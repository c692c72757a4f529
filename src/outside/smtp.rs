//! Connects to the mail server. lettre speaks SMTP, but takes no verifier of certificates, so TLS
//! is set up here.

use std::fmt::Debug;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::BoxError;
use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::client::{AsyncSmtpConnection, AsyncTokioStream};
use lettre::transport::smtp::extension::ClientId;
use percent_encoding::percent_decode_str;
use rustls::pki_types::ServerName;
use tokio::io::{
    AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, ReadBuf,
};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::Url;

use super::{dial, tls};
use crate::config;

/// The most that is read of one reply before TLS is up.
const MAX_REPLY_BYTES: u64 = 16 * 1024;

/// lettre waits for a greeting. Once Doorward has read the server's, it is given this one.
const GREETING: &[u8] = b"220 ready\r\n";

type Transport = Box<dyn AsyncTokioStream>;

pub(super) struct SmtpServer {
    host: String,
    port: u16,
    encryption: Encryption,
    tls: TlsConnector,
    hello_name: ClientId,
    credentials: Option<Credentials>,
}

enum Encryption {
    /// By STARTTLS, if the server offers it.
    IfOffered,
    StartTls,
    FromTheStart,
}

impl SmtpServer {
    pub fn new(config: &config::Mail) -> Result<Self, BoxError> {
        let url = Url::parse(config.smtp_url.expose())?;
        if url.fragment().is_some() {
            return Err("write a # in smtp_url as %23".into());
        }
        let tls = tls::client(config.ca.as_deref())?;
        // The only query that the settings take is `tls=required`.
        let (encryption, default_port) = match (url.scheme(), url.query()) {
            ("smtps", _) => (Encryption::FromTheStart, 465),
            (_, Some(_)) => (Encryption::StartTls, 587),
            _ if config.ca.is_some() => (Encryption::StartTls, 25),
            _ => (Encryption::IfOffered, 25),
        };
        let hello_name = match url.path().trim_matches('/') {
            "" => &config.hello_name,
            name => name,
        };
        Ok(Self {
            host: dial::host(&url).into(),
            port: url.port().unwrap_or(default_port),
            encryption,
            tls: Arc::new(tls).into(),
            hello_name: ClientId::Domain(hello_name.into()),
            credentials: credentials(&url)?,
        })
    }

    /// A connection that is ready for a mail.
    pub async fn connect(&self) -> Result<AsyncSmtpConnection, BoxError> {
        let stream = self.dial().await?;
        let transport = match self.encryption {
            Encryption::IfOffered => self.start_tls_if_offered(stream).await?,
            Encryption::StartTls => self.require_start_tls(stream).await?,
            Encryption::FromTheStart => self.encrypt(stream, b"").await?,
        };
        let greeted =
            AsyncSmtpConnection::connect_with_transport(transport, &self.hello_name).await;
        let mut connection =
            greeted.map_err(|error| format!("the server refused the connection: {error}"))?;
        if let Some(credentials) = &self.credentials {
            let signed_in = connection.auth(DEFAULT_MECHANISMS, credentials).await;
            signed_in.map_err(|error| {
                format!("cannot sign in with the name and password in smtp_url: {error}")
            })?;
        }
        Ok(connection)
    }

    async fn dial(&self) -> Result<TcpStream, BoxError> {
        let Self { host, port, .. } = self;
        let connected = TcpStream::connect((host.as_str(), *port)).await;
        connected.map_err(|error| format!("cannot connect to {host}, port {port}: {error}").into())
    }

    async fn require_start_tls(&self, mut stream: TcpStream) -> Result<Transport, BoxError> {
        self.greet(&mut stream).await?;
        self.start_tls(stream).await
    }

    async fn start_tls_if_offered(&self, mut stream: TcpStream) -> Result<Transport, BoxError> {
        let extensions = self.greet(&mut stream).await?;
        let is_start_tls = |line: &String| line.eq_ignore_ascii_case("STARTTLS");
        if !extensions.iter().any(is_start_tls) {
            if self.credentials.is_some() {
                tracing::warn!("the mail server offers no STARTTLS, so its password goes in clear");
            }
            return unencrypted(stream, GREETING);
        }
        match self.start_tls(stream).await {
            // A local relay's certificate is often self-signed, and no password is at stake.
            Err(error) if self.credentials.is_none() => {
                tracing::warn!("sending mail without TLS: {:?}", error.to_string());
                let stream = self.dial().await?;
                unencrypted(stream, b"")
            }
            other => other,
        }
    }

    /// Returns the extensions that the server offers.
    async fn greet(&self, stream: &mut TcpStream) -> Result<Vec<String>, BoxError> {
        expect_reply(stream, "220", "the connection").await?;
        let hello = format!("EHLO {}", self.hello_name);
        stream.write_all(format!("{hello}\r\n").as_bytes()).await?;
        expect_reply(stream, "250", &hello).await
    }

    async fn start_tls(&self, mut stream: TcpStream) -> Result<Transport, BoxError> {
        stream.write_all(b"STARTTLS\r\n").await?;
        expect_reply(&mut stream, "220", "STARTTLS").await?;
        self.encrypt(stream, GREETING).await
    }

    async fn encrypt(
        &self,
        stream: TcpStream,
        greeting: &'static [u8],
    ) -> Result<Transport, BoxError> {
        let peer = stream.peer_addr()?;
        let name = ServerName::try_from(self.host.clone())?;
        let connected = self.tls.connect(name, stream).await;
        let stream = connected.map_err(|error| describe_tls_failure(&error))?;
        Ok(Box::new(Greeted {
            greeting,
            peer,
            stream,
        }))
    }
}

fn unencrypted(stream: TcpStream, greeting: &'static [u8]) -> Result<Transport, BoxError> {
    let peer = stream.peer_addr()?;
    Ok(Box::new(Greeted {
        greeting,
        peer,
        stream,
    }))
}

fn describe_tls_failure(error: &io::Error) -> String {
    let hint = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => {
            "; to trust this server, set mail.ca to its certificate or its authority's"
        }
        Some(rustls::Error::InvalidMessage(_)) => {
            "; for a port that takes STARTTLS, write smtp://host:port?tls=required"
        }
        _ => "",
    };
    format!("TLS failed: {error}{hint}")
}

fn credentials(url: &Url) -> Result<Option<Credentials>, BoxError> {
    let Some(password) = url.password() else {
        return Ok(None);
    };
    let username = percent_decode_str(url.username()).decode_utf8()?;
    let password = percent_decode_str(password).decode_utf8()?;
    Ok(Some(Credentials::new(username.into(), password.into())))
}

/// Reads one reply, and returns its lines without the code. What else the server has sent is
/// dropped with the reader, so nothing from before TLS is believed after it.
async fn expect_reply(
    stream: &mut TcpStream,
    code: &str,
    to_what: &str,
) -> Result<Vec<String>, BoxError> {
    let mut reply = BufReader::new(stream).take(MAX_REPLY_BYTES);
    let mut lines = Vec::new();
    loop {
        let mut bytes = Vec::new();
        if reply.read_until(b'\n', &mut bytes).await? == 0 {
            return Err(format!("the server hung up on {to_what}").into());
        }
        let line = String::from_utf8_lossy(&bytes);
        let Some(rest) = line.strip_prefix(code) else {
            return Err(format!("the server refused {to_what}: {}", line.trim()).into());
        };
        lines.push(rest.trim_start_matches('-').trim().to_owned());
        if !rest.starts_with('-') {
            return Ok(lines);
        }
    }
}

/// A stream from which `greeting` is read first.
#[derive(Debug)]
struct Greeted<S> {
    greeting: &'static [u8],
    peer: SocketAddr,
    stream: S,
}

impl<S: AsyncRead + AsyncWrite + Debug + Send + Sync + Unpin> AsyncTokioStream for Greeted<S> {
    fn peer_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.peer)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Greeted<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.greeting.is_empty() {
            return Pin::new(&mut self.greeting).poll_read(context, buffer);
        }
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Greeted<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
